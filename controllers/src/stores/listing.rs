//! Lists the bucket about once a minute, to find what someone has changed or deleted. One call
//! covers a thousand objects, so a settled store costs little.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use keywright_keys::{
    ObjectRef, Problem,
    stores::{self, mark},
};
use tokio::time::{Instant, sleep, sleep_until};

use super::Worker;
use crate::{Context, queue::Urgency};

/// For each profile, a digest of its objects' names and versions.
type Stamps = BTreeMap<ObjectRef, String>;

impl Worker {
    pub(super) async fn keep_listing(&self, context: &Context) {
        let (mut is_crowded, mut has_failed) = (false, false);
        loop {
            let began = Instant::now();
            let mut result = self.compare(context, &mut is_crowded).await;
            if result.is_ok() && (!self.was_ready || self.probed.lock().await.is_some()) {
                result = self.probe(true).await;
            }
            // One failure is not worth a write of every profile's status.
            let is_first_failure =
                !std::mem::replace(&mut has_failed, result.is_err()) && has_failed;
            if !is_first_failure {
                self.note_listing(context, result);
            }
            sleep(if has_failed && !is_first_failure { RETRY } else { SHORTEST }).await;
            if !has_failed {
                tokio::select! {
                    biased;
                    () = self.doubted.notified() => {}
                    () = sleep_until(began + PERIOD) => {}
                }
            }
        }
    }

    fn note_listing(&self, context: &Context, result: Result<(), Problem>) {
        let earlier = {
            let mut state = self.state.lock();
            state.places.values_mut().for_each(|place| place.is_outdated |= result.is_err());
            state.listed.replace(result.clone())
        };
        if earlier.as_ref() != Some(&result) {
            self.wake_store(context);
            context.wake_profiles_at(&self.writer.store);
        }
        if result.is_ok() && earlier.is_some_and(|earlier| earlier.is_err()) {
            self.profiles(context).iter().for_each(|it| self.doubt(it, Urgency::Routine));
        }
    }

    async fn compare(&self, context: &Context, is_crowded: &mut bool) -> Result<(), Problem> {
        let profiles = self.profiles(context);
        let mut stamps: Stamps = profiles.iter().map(|it| (it.clone(), String::new())).collect();
        let blank = stamps.clone();
        let pages = SPARE_PAGES + profiles.len() * (self.spec.peers.len() + 4) / 1000;
        if !*is_crowded {
            *is_crowded = !self.list("", pages, &mut stamps).await?;
        }
        // A bucket that holds much else is listed by namespace, and failing that by profile.
        if *is_crowded {
            stamps = blank;
            let namespaces: BTreeSet<&str> = profiles.iter().map(|it| &*it.namespace).collect();
            let first = namespaces.is_empty().then_some(".keywright");
            for namespace in namespaces.into_iter().chain(first) {
                if !self.list(&format!("{namespace}/"), pages, &mut stamps).await? {
                    for profile in profiles.iter().filter(|it| it.namespace == namespace) {
                        stamps.insert(profile.clone(), String::new());
                        self.list(&stores::prefix(profile), 1, &mut stamps).await?;
                    }
                }
            }
        }
        for (profile, stamp) in stamps {
            let mut state = self.state.lock();
            let Some(place) = state.places.get_mut(&profile) else { continue };
            if place.stamp.replace(stamp.clone()) != Some(stamp) {
                drop(state);
                self.doubt(&profile, Urgency::Routine);
            }
        }
        Ok(())
    }

    /// Says whether it has seen all within so many pages.
    async fn list(&self, prefix: &str, pages: usize, stamps: &mut Stamps) -> Result<bool, Problem> {
        let mut next = None;
        for _ in 0..pages {
            let page = self.bucket.list(prefix, next.as_deref()).await?;
            for (name, version) in page.objects {
                if let Some(stamp) = stores::profile_of(&name).and_then(|it| stamps.get_mut(&it)) {
                    *stamp = mark(&format!("{stamp} {name} {version}"));
                }
            }
            next = page.next;
            if next.is_none() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// It leaves five seconds of a minute for the repair.
const PERIOD: Duration = Duration::from_secs(55);
const RETRY: Duration = Duration::from_secs(5);
const SHORTEST: Duration = Duration::from_secs(1);
const SPARE_PAGES: usize = 3;
