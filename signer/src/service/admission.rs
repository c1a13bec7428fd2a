//! Lets a caller in: who it is, whether it is within its rate, and whether it has the permission.
//!
//! A caller without permission does not learn whether the object exists, and its body is not read.

use std::sync::Arc;

use keywright_keys::{KeyId, ObjectRef, quoted};
use keywright_serve::Seat;

use super::{
    Api, Operation, Service,
    audit::{Line, Outcome},
};
use crate::{Reason, Refusal, access::Caller};

/// What a request shows of its caller.
#[derive(Clone, Copy)]
pub(crate) struct Credential<'a> {
    /// A ServiceAccount's token, or an account's.
    pub token: Option<&'a str>,
    /// The connection. Once the caller is known, it counts as one of that namespace's.
    pub seat: Option<&'a Seat>,
}

/// Permission for one caller to do one kind of operation on one object, for the length of a request.
/// Only [`Service::admit`] makes one, and [`Permit::run`] uses it up.
pub(crate) struct Permit<'a> {
    pub(super) service: &'a Service,
    pub(super) api: Api,
    pub(super) operation: Operation,
    pub(super) caller: Arc<Caller>,
    pub(super) target: Target,
}

/// What the name in a request stands for.
#[derive(Default)]
pub(super) struct Target {
    pub object: ObjectRef,
    /// The id of a version, if the name was that version's own Key ID.
    pub version: Option<String>,
}

impl Service {
    /// `asked` has an object's name or, for a KeyObject, a Key ID. A refusal is audited here.
    pub(crate) async fn admit(
        &self,
        api: Api,
        credential: Credential<'_>,
        operation: Operation,
        asked: &ObjectRef,
    ) -> Result<Permit<'_>, Refusal> {
        let refuse = |caller: Option<&Caller>, object: Option<&ObjectRef>, refusal: Refusal| {
            let caller = caller.map(|caller| caller.name.as_str());
            let line = Line { api, caller, route: operation.name(), object, source: None };
            line.write(&Outcome::Refused(refusal.reason));
            refusal
        };
        let caller = self.access.authenticate(credential.token).await;
        let caller = caller.map_err(|refusal| refuse(None, None, refusal))?;
        if let Some(seat) = credential.seat {
            seat.claim_for(caller.share().number);
        }
        caller.spend().map_err(|refusal| refuse(Some(&caller), None, refusal))?;
        if !operation.uses_keys() {
            return Ok(Permit { service: self, api, operation, caller, target: Target::default() });
        }

        let target = self.resolve(&caller, operation, asked).await;
        let target = target.map_err(|refusal| refuse(Some(&caller), None, refusal))?;
        let refusal = match self.access.allows(&caller, operation, &target.object).await {
            Ok(true) => return Ok(Permit { service: self, api, operation, caller, target }),
            Ok(false) => forbidden(&caller, operation, asked),
            Err(refusal) => refusal,
        };
        Err(refuse(Some(&caller), Some(&target.object), refusal))
    }

    /// A Key ID that nothing has is taken as a name, so that RBAC answers before "not found" does.
    async fn resolve(
        &self,
        caller: &Caller,
        operation: Operation,
        asked: &ObjectRef,
    ) -> Result<Target, Refusal> {
        let mut found = None;
        if let Some(key_id) = check_names(operation, asked)? {
            let search = async { self.keys.resolve(&asked.namespace, &key_id) };
            found = caller.share().processor.run(false, search).await;
        }
        let (object, version) = found.unwrap_or_else(|| (asked.clone(), None));
        Ok(Target { object, version })
    }
}

/// Only names that Kubernetes could have go on to the API server and the log. Returns the Key ID,
/// if the name is one.
fn check_names(operation: Operation, asked: &ObjectRef) -> Result<Option<KeyId>, Refusal> {
    let check = |name: &str| {
        let is_allowed = |byte: u8| {
            byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-' || byte == b'.'
        };
        match name.len() <= 253 && name.bytes().all(is_allowed) {
            true => Ok(None),
            false => Err(Refusal::invalid(format!("{} is not a Kubernetes name", quoted(name)))),
        }
    };
    check(&asked.namespace)?;
    match operation.permission().1 == "keyobjects" && asked.name.contains(':') {
        true => Ok(Some(asked.name.parse()?)),
        false => check(&asked.name),
    }
}

/// It repeats the name that was asked for, and so does not tell which object has a Key ID.
pub(super) fn forbidden(caller: &Caller, operation: Operation, asked: &ObjectRef) -> Refusal {
    let (verb, ..) = operation.permission();
    let detail = format!(
        "{} may not {verb} {} on {} in {}; grant that with a RoleBinding",
        caller.name,
        operation.name(),
        asked.name,
        asked.namespace
    );
    Refusal::new(Reason::Forbidden, detail)
}
