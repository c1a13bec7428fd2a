//! Runs an admitted request: within its namespace's share, on a current view, and with an audit
//! line for each operation.

use std::{iter, pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::Stream;
use keywright_keys::{Margins, ObjectRef, Timestamp, is_name};

use super::{
    Operation, Reply, Upload,
    admission::{Permit, forbidden},
    audit::{Line, Outcome},
    body::over_share,
};
use crate::{
    Reason, Refusal,
    access::Caller,
    meter::Meter,
    prepared::{Keys, Profile, Ring},
    shares::{Lease, Turn},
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
    /// What the caller has been allowed.
    operation: Operation,
    /// For a reply that is being built, and may grow far beyond its request.
    held: Option<(usize, Lease)>,
    /// A large body's size, and its turn at the memory for working on it.
    space: Option<(usize, Turn<'a>)>,
    /// Why the rest of a batch is not done. Those items cost no more lines in the log.
    stopped: Option<Refusal>,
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
        let mut session = Session {
            permit: &self,
            operation: self.operation,
            held: None,
            space: None,
            stopped: None,
            first: None,
            later: Vec::new(),
        };
        let share = self.caller.share();
        let result = async {
            let (body, lease) = upload.read(self.operation.body_limit(), share).await?;
            let is_large = body.len() > LIGHT_BODY_BYTES;
            if is_large {
                session.space = Some((body.len(), share.workspace.turn(body.len()).await));
            }
            // Waiting for a turn takes time, so the view and the keys are looked at afterwards.
            let work = pin!(async {
                self.check_view()?;
                translate(&mut session, &body).await
            });
            Ok(Reply::new(share.processor.run(is_large, work).await?, lease))
        };
        let result = result.await;
        (session.held, session.space) = (None, None);

        let line = Line {
            api: self.api,
            caller: Some(&self.caller.name),
            route: session.operation.name(),
            object: self.operation.uses_keys().then_some(&self.target.object),
            source: None,
            person: self.caller.person.as_ref(),
        };
        let first = session.first.unwrap_or(Outcome::Done(None));
        self.service.audited(result, line, iter::once(&first).chain(&session.later)).await
    }

    fn check_view(&self) -> Result<(), Refusal> {
        self.service.check_view(self.operation)
    }
}

impl Session<'_> {
    /// Call it once for each item of a batch. Each item counts against the caller's rate, sees the
    /// keys as they are at that moment, and gets an audit line of its own.
    pub(crate) async fn perform<R: Request>(&mut self, request: R) -> Result<R::Output, Refusal> {
        self.stopped.clone().map_or(Ok(()), Err)?;
        let result = match self.check(request.operation()).await {
            Ok(()) => request.perform(Context(self.permit)).await,
            Err(refusal) => Err(refusal),
        };
        self.note(result.as_ref().map_or_else(Outcome::refused, R::outcome));
        result
    }

    /// For an item of a batch that cannot be read. It is counted and audited like any other.
    pub(crate) async fn refuse(&mut self, refusal: Refusal) -> Refusal {
        if let Some(stopped) = &self.stopped {
            return stopped.clone();
        }
        let refusal = self.check(self.operation).await.err().unwrap_or(refusal);
        self.note(Outcome::refused(&refusal));
        refusal
    }

    /// Goes on with another operation on the same KeyObject, if the caller may do that one too.
    pub(crate) async fn switch_to(&mut self, operation: Operation) -> Result<(), Refusal> {
        let Permit { service, caller, target, .. } = self.permit;
        let is_allowed = operation == self.operation
            || self.first.is_none()
                && [operation, self.operation].iter().all(|it| it.is_on_key_object())
                && service.authorizer.allows(caller, operation, &target.object).await?;
        if !is_allowed {
            return Err(forbidden(caller, operation, &target.object));
        }
        self.operation = operation;
        Ok(())
    }

    /// Counts a reply of this size against the namespace's share of memory, while it is built.
    pub(crate) fn hold(&mut self, bytes: usize) -> Result<(), Refusal> {
        if bytes <= self.held.as_ref().map_or(0, |(held, _)| *held) {
            return Ok(());
        }
        let share = self.permit.caller.share();
        let (held, lease) = self.held.get_or_insert_with(|| (0, share.memory.lease()));
        *held = bytes.next_multiple_of(LIGHT_BODY_BYTES);
        if lease.try_resize(*held) { Ok(()) } else { Err(over_share(share)) }
    }

    fn note(&mut self, outcome: Outcome) {
        match self.first {
            None => self.first = Some(outcome),
            Some(_) => self.later.push(outcome),
        }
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

    async fn check(&mut self, operation: Operation) -> Result<(), Refusal> {
        let Permit { caller, target, .. } = self.permit;
        if operation != self.operation {
            return Err(forbidden(caller, operation, &target.object));
        }
        // The first operation was paid for at admission.
        if self.first.is_some() {
            self.begin_next_item().await.inspect_err(|why| self.stopped = Some(why.clone()))?;
        }
        self.permit.check_view()
    }

    /// A long batch must not keep its turns at the processor and at memory from start to end.
    async fn begin_next_item(&mut self) -> Result<(), Refusal> {
        let Permit { caller, admitted_at, .. } = self.permit;
        let size = self.space.take().map(|(size, _turn)| size);
        tokio::task::yield_now().await;
        if let Some(size) = size {
            self.space = Some((size, caller.share().workspace.turn(size).await));
        }
        if admitted_at.elapsed() > BATCH_DEADLINE {
            let seconds = BATCH_DEADLINE.as_secs();
            let detail = format!("the batch has taken {seconds}s; send the rest of it again");
            return Err(Refusal::new(Reason::Timeout, detail));
        }
        caller.spend()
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

    pub(super) fn meter(self) -> &'a Meter {
        &self.0.service.meter
    }

    /// Another KeyObject of the namespace, to move a ciphertext to. Whoever can decrypt with that
    /// one gets the plaintext, so the caller must be allowed to read it here.
    pub(super) async fn ring_to_move_to(self, name: &str) -> Result<Arc<Ring>, Refusal> {
        if !is_name(name) {
            return Err(Refusal::invalid("to must be the name of a KeyObject of this namespace"));
        }
        let other = ObjectRef::new(&self.object().namespace, name);
        for (operation, object) in
            [(Operation::Decrypt, self.object()), (Operation::Encrypt, &other)]
        {
            if !self.0.service.authorizer.allows(&self.0.caller, operation, object).await? {
                return Err(forbidden(self.caller(), operation, object));
            }
        }
        self.0.check_view().and_then(|()| self.keys().ring(&other))
    }

    /// The ring as the API server has it, if that is not `seen`. Another replica may have used a
    /// version that this one has not heard of. One read serves a whole batch.
    pub(super) async fn ring_after(self, seen: &Arc<Ring>) -> Result<Option<Arc<Ring>>, Refusal> {
        let latest = self.keys().ring_since(self.object(), self.0.admitted_at, self.caller());
        Ok(Some(latest.await?).filter(|latest| !Arc::ptr_eq(latest, seen)))
    }

    pub(super) fn profile(self) -> Result<Arc<Profile>, Refusal> {
        let missing =
            || Refusal::not_found(format!("there is no SigningProfile {}", self.object()));
        self.keys().profile(self.object()).ok_or_else(missing)
    }

    /// The same, to sign with.
    pub(super) async fn signing_profile(self) -> Result<Arc<Profile>, Refusal> {
        let mut profile = self.profile()?;
        if profile.is_in_doubt() {
            Box::pin(self.keys().confirm(self.object(), &profile, self.caller())).await;
            profile = self.0.check_view().and_then(|()| self.profile())?;
        }
        while profile.awaits_standby(self.now()) && self.0.admitted_at.elapsed() < HANDOVER {
            Box::pin(tokio::time::sleep(HANDOVER / 50)).await;
            profile = self.0.check_view().and_then(|()| self.profile())?;
        }
        Ok(profile)
    }

    pub(super) fn now(self) -> Timestamp {
        self.0.service.world.now()
    }

    pub(super) fn random_id(self) -> String {
        self.0.service.world.random_id()
    }

    pub(super) fn margins(self) -> Margins {
        self.0.service.margins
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
/// How long a request waits for a standby to take over from a revoked key.
const HANDOVER: Duration = Duration::from_millis(750);
/// Vault's clients wait for a minute.
const BATCH_DEADLINE: Duration = Duration::from_secs(45);
