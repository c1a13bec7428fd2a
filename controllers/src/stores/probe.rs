//! Finds out whether a bucket keeps to the conditions of a write. Some servers take the header and
//! write all the same, and two writers would then undo each other.

use keywright_keys::{Problem, Reason};
use keywright_providers::bucket::{Bucket, Object};

use super::Worker;

impl Worker {
    /// Tries it once for these settings, and `again` if it has failed.
    pub(super) async fn probe(&self, again: bool) -> Result<(), Problem> {
        let mut known = self.probed.lock().await;
        match &*known {
            Some(Err(problem)) if problem.reason == Reason::StoreUnsafe && !again => {
                Err(problem.clone())
            }
            Some(Ok(())) => Ok(()),
            _ => known.insert(probe(&*self.bucket).await).clone(),
        }
    }
}

/// Once the object is there, a sound bucket refuses both writes, so nothing changes.
async fn probe(bucket: &dyn Bucket) -> Result<(), Problem> {
    let object = Object::json("{}", 0);
    let version = match bucket.version(NAME).await? {
        Some(version) => Some(version),
        None => bucket.write_if_unchanged(NAME, &object, None).await?.map(|it| it.version),
    };
    let stale = version.as_deref().map(another_version);
    for condition in [None, stale.as_deref()] {
        if bucket.write_if_unchanged(NAME, &object, condition).await?.is_some() {
            let message = "the bucket ignores the conditions of a write, so it gets nothing but \
                           revocations; upgrade its server or use another";
            return Err(Problem::new(Reason::StoreUnsafe, message));
        }
    }
    Ok(())
}

/// One of the same form, so that the server takes it for a version.
fn another_version(version: &str) -> String {
    let mut other = version.to_owned();
    if let Some(at) = version.rfind(|c: char| c.is_ascii_alphanumeric()) {
        other.replace_range(at..=at, if version[at..].starts_with('2') { "3" } else { "2" });
    }
    other
}

const NAME: &str = ".keywright/probe.json";
