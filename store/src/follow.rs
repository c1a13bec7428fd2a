//! Keeps a cache filled, by listing and then watching.
//!
//! kube's watcher is not used. It cannot tell when it was last current, and it resumes a broken
//! watch although etcd may have been restored meanwhile.

use std::{convert::Infallible, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use keywright_crds::names;
use kube::{
    Api, ResourceExt,
    api::{ListParams, WatchEvent, WatchParams},
};
use tokio::{sync::Notify, time::Instant};

use crate::{Cache, Cached, Error, api, cache::Event, record};

/// Which objects to follow.
#[derive(Clone, Debug, Default)]
pub struct Watch {
    labels: Option<String>,
    fields: Option<String>,
    renewal: Option<Duration>,
    has_large_objects: bool,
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

    /// The Secrets that are records of this kind. One who may update some other Secret can give
    /// it any label, but not another type.
    pub fn of_records(kind: &str) -> Self {
        Self { fields: Some(format!("type={}", record::secret_type(kind))), ..Self::of_kinds(kind) }
    }

    /// The Opaque Secrets that Keywright did not make.
    pub(crate) fn of_foreign_secrets() -> Self {
        Self { fields: Some("type=Opaque".into()), ..Self::of_labels(format!("!{}", names::KIND)) }
    }

    /// The one with this name.
    pub fn of_name(name: &str) -> Self {
        Self { fields: Some(format!("metadata.name={name}")), ..Self::default() }
    }

    /// The same, begun anew and proved to be current this often.
    pub fn renewed_every(self, renewal: Duration) -> Self {
        Self { renewal: Some(renewal), ..self }
    }

    /// The same, for objects that anyone can make, of any size.
    pub fn in_small_pages(self) -> Self {
        Self { has_large_objects: true, ..self }
    }

    pub(crate) fn length(&self) -> Duration {
        let seconds = self.renewal.unwrap_or(Self::RENEWAL).min(Self::RENEWAL).as_secs();
        Duration::from_secs(seconds.max(1))
    }

    /// With no resource version, a list is one that etcd has to answer.
    pub(crate) fn list_params(&self) -> ListParams {
        ListParams {
            label_selector: self.labels.clone(),
            field_selector: self.fields.clone(),
            limit: Some(if self.has_large_objects { SMALL_PAGE } else { PAGE }),
            ..ListParams::default()
        }
    }
}

impl<T: Cached> Cache<T> {
    /// Follows the API server for as long as it is polled.
    pub async fn follow(&self, what: &str, api: Api<T::Raw>, watch: Watch) {
        let (group, mut behind, mut is_outage) = (self.group(), None, false);
        loop {
            for (failures, delay) in api::backoff(LONGEST_PAUSE).enumerate() {
                let began = Instant::now();
                let listed = self.load_within(&api, &watch, LONGEST_PAGE).await;
                if std::mem::replace(&mut is_outage, listed.is_err()) && listed.is_ok() {
                    self.freshness.begin_probation();
                    group.note_return();
                }
                let Err(error) = match listed {
                    Ok(version) => {
                        behind = None;
                        self.freshness.note_current(began);
                        self.watch_from(&api, &watch, version).await
                    }
                    Err(error) => Err(error),
                };
                behind.get_or_insert_with(|| group.fall_behind());
                // The first few are routine: a server that is starting, or a version that is too old.
                if failures % 10 == 5 {
                    tracing::warn!(what, %error, "watching fails and is tried again");
                }
                group.pause(delay).await;
                if began.elapsed() > 2 * api::DEADLINE {
                    break;
                }
            }
        }
    }

    /// Reads the whole collection, and returns its resource version.
    pub async fn load(&self, api: &Api<T::Raw>, watch: &Watch) -> Result<String, Error> {
        self.load_within(api, watch, api::DEADLINE).await
    }

    /// `patience` is for each page.
    async fn load_within(
        &self,
        api: &Api<T::Raw>,
        watch: &Watch,
        patience: Duration,
    ) -> Result<String, Error> {
        let mut params = watch.list_params();
        self.apply(Event::ListBegun);
        loop {
            let page = first_answer(|| api.list(&params), patience).await?;
            page.items.into_iter().for_each(|raw| self.apply(Event::Listed(raw)));
            params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
            if params.continue_token.is_none() {
                let version = page.metadata.resource_version.unwrap_or_default();
                self.apply(Event::ListDone(version.parse().unwrap_or_default()));
                return Ok(version);
            }
        }
    }

    /// Ends with whatever casts doubt on the cache.
    async fn watch_from(
        &self,
        api: &Api<T::Raw>,
        watch: &Watch,
        mut version: String,
    ) -> Result<Infallible, Error> {
        let renewed = Notify::new();
        let watching = async {
            loop {
                self.watch_once(api, watch, &mut version).await?;
                renewed.notify_one();
            }
        };
        tokio::select! {
            biased;
            ended = watching => ended,
            ended = self.keep_proving(api, watch, &renewed), if watch.renewal.is_some() => ended,
            ended = self.prove_on_request(api, watch) => ended,
        }
    }

    /// Succeeds only if the server ends the watch when it was asked to.
    async fn watch_once(
        &self,
        api: &Api<T::Raw>,
        watch: &Watch,
        version: &mut String,
    ) -> Result<(), Error> {
        let params = WatchParams {
            label_selector: watch.labels.clone(),
            field_selector: watch.fields.clone(),
            timeout: Some(watch.length().as_secs() as u32),
            ..WatchParams::default()
        };
        let end = Instant::now() + watch.length();
        let mut events = api::call(api.watch(&params, version)).await?.boxed();
        loop {
            let event = tokio::time::timeout_at(end + api::DEADLINE, events.next()).await;
            let event = event.map_err(|_| Error::Unreachable("the watch fell silent".into()))?;
            let (raw, event): (_, fn(_) -> _) = match event.transpose()? {
                Some(WatchEvent::Added(raw) | WatchEvent::Modified(raw)) => (raw, Event::Changed),
                Some(WatchEvent::Deleted(raw)) => (raw, Event::Deleted),
                Some(WatchEvent::Bookmark(mark)) => {
                    *version = mark.metadata.resource_version;
                    self.apply(Event::Passed(version.parse().unwrap_or_default()));
                    continue;
                }
                Some(WatchEvent::Error(status)) => return Err(kube::Error::Api(status).into()),
                None if (end - EARLY..end + LATE).contains(&Instant::now()) => {
                    return Ok(());
                }
                None => return Err(Error::Unreachable("the watch was broken off".into())),
            };
            *version = raw.resource_version().unwrap_or_default();
            self.apply(event(raw));
        }
    }
}

/// A request with no reply may be lost, or the server may be slow. So it is sent again after each
/// [`api::DEADLINE`], and the earlier ones are still waited for.
async fn first_answer<T, F>(request: impl Fn() -> F, patience: Duration) -> Result<T, Error>
where
    F: Future<Output = kube::Result<T>>,
{
    let (end, mut waiting) = (Instant::now() + patience, FuturesUnordered::new());
    while Instant::now() < end {
        waiting.push(request());
        if let Ok(Some(reply)) = tokio::time::timeout(api::DEADLINE, waiting.next()).await {
            return Ok(reply?);
        }
    }
    Err(Error::Unreachable(format!("no reply in {}s", patience.as_secs())))
}

/// What the API server itself allows a request.
const LONGEST_PAGE: Duration = Duration::from_secs(60);
/// Small pages keep the peak of memory low.
const PAGE: u32 = 50;
const SMALL_PAGE: u32 = 20;
/// Revocations wait for this, so it is short.
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
const EARLY: Duration = Duration::from_millis(200);
/// A process that was paused for longer may have missed a restart of the server.
const LATE: Duration = Duration::from_secs(2);

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use super::*;

    /// After how many seconds an answer comes, if the requests take so many.
    async fn answered_after(seconds: [u64; 2]) -> Option<u64> {
        let (began, sent) = (Instant::now(), AtomicUsize::new(0));
        let request = || {
            let delay = Duration::from_secs(seconds[sent.fetch_add(1, Relaxed).min(1)]);
            async move {
                tokio::time::sleep(delay).await;
                Ok(())
            }
        };
        first_answer(request, LONGEST_PAGE).await.ok().map(|()| began.elapsed().as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_page_is_waited_for_and_a_lost_one_is_asked_for_again() {
        assert_eq!(answered_after([45, 45]).await, Some(45));
        assert_eq!(answered_after([3600, 1]).await, Some(11));
        assert_eq!(answered_after([61, 61]).await, None);
    }
}
