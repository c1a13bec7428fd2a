//! List and watch. kube's watcher is not used here, because it keeps to itself when it last heard
//! from the server, and a signer must know that.

use std::time::{Duration, Instant};

use futures::StreamExt;
use keywright_crds::names;
use kube::{
    Api, ResourceExt,
    api::{ListParams, WatchEvent, WatchParams},
};

use crate::{Cache, Cached, Error, api, cache::Event};

/// Which objects to follow.
#[derive(Clone, Debug, Default)]
pub struct Watch {
    labels: Option<String>,
    fields: Option<String>,
    renewal: Option<Duration>,
}

impl Watch {
    /// How long a watch lasts, unless it is told otherwise. A dead connection is found within it.
    pub const RENEWAL: Duration = Duration::from_secs(120);

    /// Those with these labels.
    pub fn of_labels(selector: String) -> Self {
        Self { labels: Some(selector), ..Self::default() }
    }

    /// Those whose `keywright.dev/kind` is one of these, separated by commas.
    pub fn of_kinds(kinds: &str) -> Self {
        Self::of_labels(format!("{} in ({kinds})", names::KIND))
    }

    /// The Opaque Secrets that Keywright did not make.
    pub(crate) fn of_foreign_secrets() -> Self {
        Self { fields: Some("type=Opaque".into()), ..Self::of_labels(format!("!{}", names::KIND)) }
    }

    /// The one with this name.
    pub fn of_name(name: &str) -> Self {
        Self { fields: Some(format!("metadata.name={name}")), ..Self::default() }
    }

    /// The same, begun anew this often.
    pub fn renewed_every(self, renewal: Duration) -> Self {
        Self { renewal: Some(renewal), ..self }
    }
}

impl<T: Cached> Cache<T> {
    /// Follows the API server for as long as it is polled.
    pub async fn follow(&self, what: &str, api: Api<T::Raw>, watch: Watch) {
        let mut version = None;
        loop {
            for (failures, delay) in api::backoff(LONGEST_PAUSE).enumerate() {
                let Err(error) = self.follow_once(&api, &watch, &mut version).await else { break };
                if !matches!(error, Error::Unreachable(_) | Error::Refused { code: 429, .. }) {
                    version = None;
                }
                // The first few are routine: a server that is starting, or a version that is too old.
                if failures % 10 == 5 {
                    tracing::warn!(what, %error, "watching fails and is tried again");
                }
                tokio::time::sleep(delay).await;
            }
        }
    }

    /// Reads the whole collection, and returns its resource version.
    pub async fn load(&self, api: &Api<T::Raw>, watch: &Watch) -> Result<String, Error> {
        let (label_selector, field_selector) = (watch.labels.clone(), watch.fields.clone());
        let mut params = ListParams {
            label_selector,
            field_selector,
            limit: Some(PAGE),
            ..ListParams::default()
        };
        self.apply(Event::ListBegun);
        loop {
            let page = api::call(api.list(&params)).await?;
            page.items.into_iter().for_each(|raw| self.apply(Event::Listed(raw)));
            params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
            if params.continue_token.is_none() {
                let version = page.metadata.resource_version.unwrap_or_default();
                self.apply(Event::ListDone(version.parse().unwrap_or_default()));
                return Ok(version);
            }
        }
    }

    /// One watch, from `version` or from a new list.
    async fn follow_once(
        &self,
        api: &Api<T::Raw>,
        watch: &Watch,
        version: &mut Option<String>,
    ) -> Result<(), Error> {
        let version = match version {
            Some(version) => version,
            None => version.insert(self.load(api, watch).await?),
        };
        let seconds = watch.renewal.unwrap_or(Watch::RENEWAL).min(Watch::RENEWAL).as_secs().max(1);
        let (label_selector, field_selector) = (watch.labels.clone(), watch.fields.clone());
        let params = WatchParams {
            label_selector,
            field_selector,
            timeout: Some(seconds as u32),
            ..WatchParams::default()
        };
        let asked_at = Instant::now();
        let mut events = api::call(api.watch(&params, version)).await?.boxed();
        let deadline = tokio::time::Instant::now() + Duration::from_secs(seconds) + api::DEADLINE;
        // A server refuses a version by the first event, so silence is the sign of success.
        let mut accepted = std::pin::pin!(tokio::time::sleep(Duration::from_millis(50)));
        let mut is_accepted = false;
        loop {
            let event = tokio::select! {
                event = tokio::time::timeout_at(deadline, events.next()) => event,
                () = &mut accepted, if !is_accepted => {
                    is_accepted = true;
                    self.note_current(asked_at);
                    continue;
                }
            };
            let (raw, event): (_, fn(_) -> _) = match event
                .map_err(|_| Error::Unreachable("the watch fell silent".into()))?
                .transpose()?
            {
                Some(WatchEvent::Added(raw) | WatchEvent::Modified(raw)) => (raw, Event::Changed),
                Some(WatchEvent::Deleted(raw)) => (raw, Event::Deleted),
                Some(WatchEvent::Bookmark(mark)) => {
                    *version = mark.metadata.resource_version;
                    continue;
                }
                Some(WatchEvent::Error(status)) => return Err(kube::Error::Api(status).into()),
                None if is_accepted => return Ok(()),
                None => return Err(Error::Unreachable("the watch ended at once".into())),
            };
            *version = raw.resource_version().unwrap_or_default();
            self.apply(event(raw));
        }
    }
}

/// Small pages keep the peak of memory low.
const PAGE: u32 = 50;
/// Revocations wait for this, so it is short.
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
