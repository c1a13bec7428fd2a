//! Lets a caller in: who it is, whether it is within its rate, and whether it has the permission.
//!
//! A caller without permission does not learn whether the object exists, and its body is not read.

use std::sync::Arc;

use keywright_keys::{KeyId, ObjectRef, quoted};
use keywright_serve::Seat;
use tokio::time::Instant;

use super::{
    Api, Operation, Service,
    audit::{Line, Outcome},
};
use crate::{Reason, Refusal, access::Caller, shares::namespace_of};

/// What a request shows of its caller.
#[derive(Clone, Copy)]
pub(crate) struct Credential<'a> {
    /// A ServiceAccount's token, or an account's.
    pub token: Option<&'a str>,
    /// The connection. Once the caller is known, it counts as one of that namespace's.
    pub seat: Option<&'a Seat>,
    /// Whether the token's audience may be one of the signer's URLs.
    pub takes_urls: bool,
}

/// What a request asks to be let in for.
#[derive(Clone, Copy)]
pub(crate) struct Asked<'a> {
    pub operation: Operation,
    /// Where only the body tells which of two operations is meant, either permission lets it in.
    /// [`super::Session::switch_to`] then asks for the right one.
    pub or_else: Option<Operation>,
    /// By default the caller's own.
    pub namespace: Option<&'a str>,
    /// An object's name or, for a KeyObject, a Key ID.
    pub name: &'a str,
}

impl<'a> Asked<'a> {
    pub(crate) fn new(operation: Operation, namespace: Option<&'a str>, name: &'a str) -> Self {
        Self { operation, or_else: None, namespace, name }
    }

    fn object(self, caller: &Caller) -> Result<ObjectRef, Refusal> {
        let namespace = self.namespace.or_else(|| namespace_of(&caller.name)).ok_or_else(|| {
            Refusal::invalid(format!(
                "{} has no namespace of its own; set VAULT_NAMESPACE, or use the mount \
                 NAMESPACE/transit",
                caller.name
            ))
        })?;
        Ok(ObjectRef::new(namespace, self.name))
    }
}

/// Permission for one caller to do one kind of operation on one object, for the length of a request.
/// Only [`Service::admit`] makes one, and [`Permit::run`] uses it up.
pub(crate) struct Permit<'a> {
    pub(super) service: &'a Service,
    pub(super) api: Api,
    pub(super) operation: Operation,
    pub(super) caller: Arc<Caller>,
    pub(super) target: Target,
    pub(super) admitted_at: Instant,
}

/// What the name in a request stands for.
#[derive(Default)]
pub(super) struct Target {
    pub object: ObjectRef,
    /// The id of a version, if the name was that version's own Key ID.
    pub version: Option<String>,
}

impl Service {
    /// A refusal is audited here.
    pub(crate) async fn admit(
        &self,
        api: Api,
        credential: Credential<'_>,
        asked: Asked<'_>,
    ) -> Result<Permit<'_>, Refusal> {
        let Asked { operation, or_else, .. } = asked;
        let refuse = |caller: Option<&Caller>, object: Option<&ObjectRef>, refusal: Refusal| {
            // If it would be refused whoever it is, that is what an administrator needs to hear.
            let may_be_our_fault = refusal.reason == Reason::AuthUnavailable
                // By a clock that is far ahead, every token has expired.
                || refusal.reason == Reason::Unauthenticated && self.clock.doubt().is_some();
            let own_fault = may_be_our_fault.then(|| self.check_view(operation).err()).flatten();
            let refusal = own_fault.unwrap_or(refusal);
            let person = caller.and_then(|caller| caller.person.as_ref());
            let caller = caller.map(|caller| caller.name.as_str());
            let line = Line { api, caller, route: operation.name(), object, source: None, person };
            line.write(&Outcome::refused(&refusal));
            refusal
        };
        let caller = self.authenticator.authenticate(credential.token, credential.takes_urls).await;
        let caller = caller.map_err(|refusal| refuse(None, None, refusal))?;
        if let Some(seat) = credential.seat {
            seat.claim_for(caller.share().number);
        }
        caller.spend().map_err(|refusal| refuse(Some(&caller), None, refusal))?;
        let permit = |operation, caller, target| Permit {
            service: self,
            api,
            operation,
            caller,
            target,
            admitted_at: Instant::now(),
        };
        if !operation.uses_keys() {
            return Ok(permit(operation, caller, Target::default()));
        }

        let asked =
            asked.object(&caller).map_err(|refusal| refuse(Some(&caller), None, refusal))?;
        let target = self.resolve(&caller, operation, &asked).await;
        let target = target.map_err(|refusal| refuse(Some(&caller), None, refusal))?;
        for operation in [operation].into_iter().chain(or_else) {
            match self.authorizer.allows(&caller, operation, &target.object).await {
                Ok(true) => return Ok(permit(operation, caller, target)),
                Ok(false) => {}
                Err(refusal) => return Err(refuse(Some(&caller), Some(&target.object), refusal)),
            }
        }
        Err(refuse(Some(&caller), Some(&target.object), forbidden(&caller, operation, &asked)))
    }

    /// Audits a request that is turned down before its caller is known.
    pub(crate) fn turn_away(&self, api: Api, route: &'static str, refusal: Refusal) -> Refusal {
        let line = Line { api, caller: None, route, object: None, source: None, person: None };
        line.write(&Outcome::refused(&refusal));
        refusal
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
    match operation.is_on_key_object() && asked.name.contains(':') {
        true => Ok(Some(asked.name.parse()?)),
        false => check(&asked.name),
    }
}

/// It repeats the name that was asked for, and so does not tell which object has a Key ID.
pub(super) fn forbidden(caller: &Caller, operation: Operation, asked: &ObjectRef) -> Refusal {
    let ((verb, resource), ObjectRef { namespace, name }) = (operation.permission(), asked);
    let which = if name.is_empty() { String::new() } else { format!(" on {name}") };
    let detail = format!(
        "{} may not {verb} {resource}{which} in {namespace}; grant that with a RoleBinding",
        caller.name
    );
    Refusal::new(Reason::Forbidden, detail)
}
