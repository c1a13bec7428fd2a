//! Runs an admitted request: within its namespace's share, on a current view, and with an audit
//! line for each operation.

use std::{iter, pin::pin, sync::Arc};

use bytes::Bytes;
use futures::Stream;
use keywright_keys::{Duration, ObjectRef, Timestamp};

use super::{
    Operation, Reply, Upload,
    admission::{Permit, forbidden},
    audit::{Line, Outcome},
};
use crate::{
    Reason, Refusal,
    access::Caller,
    prepared::{Keys, Profile, Ring},
};

/// The input of one operation.
pub(crate) trait Request {
    type Output;

    /// What the permit must be for.
    fn operation(&self) -> Operation;

    fn perform(
        self,
        context: Context<'_>,
    ) -> impl Future<Output = Result<Self::Output, Refusal>> + Send;

    /// What the audit line says of a result.
    fn outcome(output: &Self::Output) -> Outcome;
}

/// Where an API has operations performed. It exists only inside [`Permit::run`].
pub(crate) struct Session<'a> {
    permit: &'a Permit<'a>,
    /// Kept apart from the rest, so that a request with one operation allocates no list.
    first: Option<Outcome>,
    later: Vec<Outcome>,
}

/// What an operation may use. Only [`Session::perform`] makes one.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a>(&'a Permit<'a>);

impl Permit<'_> {
    /// Reads the body, and has `translate` turn it into operations and their results into a reply.
    /// Parsing and encoding can cost more than signing, so they count against the share too.
    pub(crate) async fn run(
        self,
        upload: Upload<impl Stream<Item = Option<Bytes>> + Unpin>,
        translate: impl AsyncFnOnce(&mut Session<'_>, &[u8]) -> Result<String, Refusal>,
    ) -> Result<Reply, Refusal> {
        let mut session = Session { permit: &self, first: None, later: Vec::new() };
        let share = self.caller.share();
        let result = async {
            let (body, lease) = upload.read(self.operation.body_limit(), share).await?;
            let is_large = body.len() > LIGHT_BODY_BYTES;
            let _space = if is_large { Some(share.workspace.turn(body.len()).await) } else { None };
            // Waiting for a turn takes time, so the view and the keys are looked at afterwards.
            let work = pin!(async {
                self.check_view()?;
                translate(&mut session, &body).await
            });
            Ok(Reply::new(share.processor.run(is_large, work).await?, lease))
        };
        let result = result.await;

        let line = Line {
            api: self.api,
            caller: Some(&self.caller.name),
            route: self.operation.name(),
            object: self.operation.uses_keys().then_some(&self.target.object),
            source: None,
        };
        let first = session.first.unwrap_or(Outcome::Done(None));
        self.service.audited(result, line, iter::once(&first).chain(&session.later)).await
    }

    fn check_view(&self) -> Result<(), Refusal> {
        if !self.operation.uses_keys() || self.service.is_current() {
            return Ok(());
        }
        Err(Refusal::new(
            Reason::SignerStale,
            "this signer is cut off from the API server and may have missed a revocation, or \
             their clocks are far apart",
        ))
    }
}

impl Session<'_> {
    /// Call it once for each item of a batch. Each item counts against the caller's rate, sees the
    /// keys as they are at that moment, and gets an audit line of its own.
    pub(crate) async fn perform<R: Request>(&mut self, request: R) -> Result<R::Output, Refusal> {
        let result = match self.check(request.operation()).await {
            Ok(()) => request.perform(Context(self.permit)).await,
            Err(refusal) => Err(refusal),
        };
        let outcome = result.as_ref().map_or_else(|it| Outcome::Refused(it.reason), R::outcome);
        match self.first {
            None => self.first = Some(outcome),
            Some(_) => self.later.push(outcome),
        }
        result
    }

    /// Refuses as an operation would if the KeyObject is missing or has no keys yet.
    pub(crate) fn check_key_object(&self) -> Result<(), Refusal> {
        let Permit { caller, operation, target, .. } = self.permit;
        // A permit for a profile says nothing about the KeyObject of the same name.
        if !operation.is_on_key_object() {
            return Err(forbidden(caller, *operation, &target.object));
        }
        Context(self.permit).ring().map(drop)
    }

    async fn check(&self, operation: Operation) -> Result<(), Refusal> {
        let Permit { caller, target, .. } = self.permit;
        if operation != self.permit.operation {
            return Err(forbidden(caller, operation, &target.object));
        }
        // The first operation was paid for at admission.
        if self.first.is_some() {
            // A long batch must not keep its turn at the processor from start to end.
            tokio::task::yield_now().await;
            caller.spend()?;
        }
        self.permit.check_view()
    }
}

impl<'a> Context<'a> {
    pub(super) fn caller(self) -> &'a Caller {
        &self.0.caller
    }

    pub(super) fn object(self) -> &'a ObjectRef {
        &self.0.target.object
    }

    /// The id of a version, if the request named that version's own Key ID.
    pub(super) fn version(self) -> Option<&'a str> {
        self.0.target.version.as_deref()
    }

    pub(super) fn keys(self) -> &'a Keys {
        &self.0.service.keys
    }

    pub(super) fn ring(self) -> Result<Arc<Ring>, Refusal> {
        self.keys().ring(self.object())
    }

    pub(super) fn profile(self) -> Result<Arc<Profile>, Refusal> {
        let missing =
            || Refusal::not_found(format!("there is no SigningProfile {}", self.object()));
        self.keys().profile(self.object()).ok_or_else(missing)
    }

    pub(super) fn now(self) -> Timestamp {
        self.0.service.world.now()
    }

    pub(super) fn random_id(self) -> String {
        self.0.service.world.random_id()
    }

    pub(super) fn clock_skew(self) -> Duration {
        self.0.service.margins.clock_skew
    }
}

/// Lets other requests run between two keys that a request is tried with.
pub(super) async fn yield_between_tries(number: usize) {
    if number > 0 {
        tokio::task::yield_now().await;
    }
}

/// Work on a larger body always takes turns.
const LIGHT_BODY_BYTES: usize = 32 * 1024;
