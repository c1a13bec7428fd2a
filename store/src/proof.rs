//! Checks that a cache is current, so that a signer knows when it is stale. An open watch does not
//! show that: an API server that has lost etcd accepts watches, and sends nothing on them.
//!
//! The cheap check asks etcd for its revision shortly before a watch ends, and sees whether the
//! watch's last bookmark has reached it. Where bookmarks lag, the cache is compared with a list of
//! names and versions.

use std::{collections::BTreeMap, convert::Infallible, time::Duration};

use kube::{Api, api::ListParams};
use tokio::{
    sync::Notify,
    time::{Instant, sleep},
};

use crate::{
    Cache, Cached, Error, Watch, api,
    cache::{name_of, version_of},
};

impl<T: Cached> Cache<T> {
    /// Proves it each time that a watch is `renewed`. Ends when the cache must be listed anew.
    pub(crate) async fn keep_proving(
        &self,
        api: &Api<T::Raw>,
        watch: &Watch,
        renewed: &Notify,
    ) -> Result<Infallible, Error> {
        loop {
            match self.prove(api, watch, renewed).await {
                Ok(Some(at)) => self.freshness.note_current(at),
                Ok(None) => return Err(missed_changes()),
                Err(Error::Refused { code: 429, .. }) => {}
                // The watch may still work, so it stays until etcd is back, perhaps restored.
                Err(error) => {
                    while revision(api).await.is_err() {
                        sleep(Duration::from_secs(1)).await;
                    }
                    return Err(error);
                }
            }
        }
    }

    /// Proves it each time that it is doubted. Ends likewise.
    pub(crate) async fn prove_on_request(
        &self,
        api: &Api<T::Raw>,
        watch: &Watch,
    ) -> Result<Infallible, Error> {
        loop {
            self.doubted.notified().await;
            self.freshness
                .note_current(self.compare(api, watch).await?.ok_or_else(missed_changes)?);
        }
    }

    /// The moment at which the cache was current, or `None` if it is not.
    async fn prove(
        &self,
        api: &Api<T::Raw>,
        watch: &Watch,
        renewed: &Notify,
    ) -> Result<Option<Instant>, Error> {
        let mut probe = None;
        if watch.length() > 2 * BEFORE_THE_END {
            sleep(watch.length() - BEFORE_THE_END).await;
            let (asked_at, known) = (Instant::now(), self.watermark());
            let revision = revision(api).await?;
            if revision < known {
                return Ok(None);
            }
            probe = Some((asked_at, revision));
        }
        renewed.notified().await;
        match probe.filter(|(_, revision)| self.watermark() >= *revision) {
            Some((asked_at, _)) => Ok(Some(asked_at)),
            None => self.compare(api, watch).await,
        }
    }

    async fn compare(&self, api: &Api<T::Raw>, watch: &Watch) -> Result<Option<Instant>, Error> {
        let (asked_at, known) = (Instant::now(), self.watermark());
        let (mut params, mut listed) = (watch.list_params().limit(PAGE), BTreeMap::new());
        let revision = loop {
            let page = api::call(api.list_metadata(&params)).await?;
            let items = page.items.iter().map(|item| &item.metadata);
            listed.extend(items.map(|meta| (name_of(meta), version_of(meta))));
            params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
            if params.continue_token.is_none() {
                break number(page.metadata.resource_version);
            }
        };
        // The last changes may still be on their way.
        for _ in (0..10).filter(|_| revision >= known) {
            if self.has_all_of(&listed, revision) {
                return Ok(Some(asked_at));
            }
            sleep(Duration::from_millis(100)).await;
        }
        Ok(None)
    }
}

/// How far etcd has come.
async fn revision<K>(api: &Api<K>) -> Result<u64, Error>
where
    K: Clone + serde::de::DeserializeOwned + std::fmt::Debug,
{
    let page = api::call(api.list_metadata(&ListParams::default().limit(1))).await?;
    Ok(number(page.metadata.resource_version))
}

fn missed_changes() -> Error {
    Error::Unreachable("the watch has missed changes".into())
}

fn number(version: Option<String>) -> u64 {
    version.and_then(|version| version.parse().ok()).unwrap_or_default()
}

/// The last bookmark comes 2s before the end, and etcd is usually set to report every 5s.
const BEFORE_THE_END: Duration = Duration::from_secs(10);
const PAGE: u32 = 100;
