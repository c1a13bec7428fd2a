//! Writes the audit lines. With `--require-audit`, it holds a reply back until they are written.

use std::{net::SocketAddr, sync::Arc};

use keywright_keys::ObjectRef;
use keywright_serve::Log;
use tracing::field::display;

use super::Service;
use crate::{AUDIT_TARGET, Reason, Refusal, access::Person};

/// The API that a request came through. Its audit lines carry the code that its client saw.
#[derive(Clone, Copy)]
pub(crate) struct Api {
    pub success_code: u16,
    pub refusal_code: fn(Reason) -> u16,
}

/// What an audit line says of the request. What is not known yet is left out.
#[derive(Clone, Copy)]
pub(super) struct Line<'a> {
    pub api: Api,
    pub caller: Option<&'a str>,
    pub route: &'static str,
    pub object: Option<&'a ObjectRef>,
    /// The client's address, for a login.
    pub source: Option<SocketAddr>,
    pub person: Option<&'a Person>,
}

/// What an audit line says of the result.
pub(crate) enum Outcome {
    /// With the kid of the key that was used, if any.
    Done(Option<Arc<str>>),
    /// A token was made or found valid: its kid and its `jti`.
    Token(Option<Arc<str>>, Option<String>),
    /// A token or a signature was checked and is not valid, for this reason.
    Invalid(Option<Arc<str>>, &'static str),
    /// With the Key IDs of the old version and of the new one.
    Rewrapped(Option<Arc<str>>, Arc<str>),
    /// With the Key ID of the version that has refused, if one has.
    Refused(Reason, Option<Arc<str>>),
}

impl Outcome {
    pub(super) fn refused(refusal: &Refusal) -> Self {
        Self::Refused(refusal.reason, refusal.key_id.clone())
    }

    pub(super) fn done_with(kid: &Arc<str>) -> Self {
        Self::Done(Some(kid.clone()))
    }
}

impl Line<'_> {
    pub(super) fn write(self, outcome: &Outcome) {
        let Self { api, caller, route, object, source, person } = self;
        let jti = if let Outcome::Token(_, jti) = outcome { jti.as_deref() } else { None };
        let from_kid = if let Outcome::Rewrapped(old, _) = outcome { old.as_deref() } else { None };
        let claimed_user = person.and_then(|it| it.claimed_user.as_deref());
        let credential_id = person.and_then(|it| it.credential_id.as_deref());
        let (kid, outcome, status) = match outcome {
            Outcome::Done(kid) | Outcome::Token(kid, _) => (kid.as_deref(), "ok", api.success_code),
            Outcome::Invalid(kid, why) => (kid.as_deref(), *why, api.success_code),
            Outcome::Rewrapped(_, kid) => (Some(&**kid), "ok", api.success_code),
            Outcome::Refused(reason, kid) => {
                (kid.as_deref(), &*reason.to_string(), (api.refusal_code)(*reason))
            }
        };
        let (object, source) = (object.map(display), source.map(display));
        tracing::info!(target: AUDIT_TARGET, caller, claimed_user, credential_id, route, object, kid, from_kid, jti, source, outcome, status, "audit");
    }
}

impl Service {
    pub(crate) fn require_audit(&self, log: &'static Log) {
        self.required_log.get_or_init(|| log);
    }

    /// A reply gets a line for each of its `outcomes`. A refusal gets one line, since no result
    /// leaves the signer with it.
    pub(super) async fn audited<T>(
        &self,
        result: Result<T, Refusal>,
        line: Line<'_>,
        outcomes: impl Iterator<Item = &Outcome>,
    ) -> Result<T, Refusal> {
        let reply = result.inspect_err(|refusal| line.write(&Outcome::refused(refusal)))?;
        let write = || outcomes.for_each(|outcome| line.write(outcome));
        let Some(log) = self.required_log.get() else {
            write();
            return Ok(reply);
        };
        if log.confirms(write).await {
            return Ok(reply);
        }
        // The lines above may yet be written, and would say that the caller was served.
        line.write(&Outcome::Refused(Reason::AuditUnavailable, None));
        Err(Refusal::new(
            Reason::AuditUnavailable,
            "this signer cannot write its audit log, and runs with --require-audit; see to its \
             node's disk and container runtime",
        ))
    }
}
