//! Buckets of the three clouds. Each speaks its REST API through the backends' HTTP client, and
//! logs in as that cloud's KeyProvider does.

#[cfg(feature = "azurekv")]
mod azure;
#[cfg(feature = "gcpkms")]
mod gcs;
#[cfg(feature = "remote")]
#[cfg_attr(not(feature = "default"), allow(dead_code))]
mod rest;
#[cfg(feature = "awskms")]
mod s3;

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use keywright_crds::JwksStoreSpec;
use keywright_keys::{Problem, Reason};

#[cfg(feature = "remote")]
pub use self::rest::fetch_public;
use crate::{Destination, SecretData};

/// A bucket. Each call has a deadline, and an error's words are the same at each try.
#[async_trait]
pub trait Bucket: Destination<Content = Object, Error = Problem> {
    /// One page of the objects whose names start with `prefix`. `page` is from the page before.
    async fn list(&self, prefix: &str, page: Option<&str>) -> Result<Listing, Problem>;

    /// An object's version, without its contents.
    async fn version(&self, name: &str) -> Result<Option<String>, Problem>;
}

/// An object of a bucket.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Object {
    /// Its contents. Of one that is over the bucket's limit, one byte more than that.
    pub bytes: Vec<u8>,
    /// Its `Content-Type`.
    pub content_type: String,
    /// Its `Cache-Control`.
    pub cache_control: String,
}

impl Object {
    /// A JSON file that caches may keep for so many seconds.
    pub fn json(text: impl Into<Vec<u8>>, max_age: u64) -> Self {
        let cache_control = format!("public, max-age={max_age}");
        Self { bytes: text.into(), content_type: "application/json".into(), cache_control }
    }

    /// A binary file that no cache should keep.
    pub fn private(bytes: Vec<u8>) -> Self {
        Self {
            bytes,
            content_type: "application/octet-stream".into(),
            cache_control: "no-store".into(),
        }
    }

    /// For how many seconds caches keep it. Where it does not say, Google's keep it for an hour.
    pub fn max_age(&self) -> u64 {
        let directives = || self.cache_control.split(',').map(str::trim);
        let ages = directives().filter_map(|it| {
            it.strip_prefix("max-age=").or(it.strip_prefix("s-maxage="))?.parse().ok()
        });
        let is_uncached = directives().any(|it| ["no-cache", "no-store"].contains(&it));
        ages.max().unwrap_or(if is_uncached { 0 } else { 3600 })
    }
}

/// A page of names.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Listing {
    /// Each name, with a text that changes whenever the object or its headers do.
    pub objects: Vec<(String, String)>,
    /// What to ask for the next page, if there is one.
    pub next: Option<String>,
}

/// The bucket of a JWKSStore. `secret` is the Secret that its `auth` names, if that exists.
pub fn connect(
    spec: &JwksStoreSpec,
    secret: Option<Arc<SecretData>>,
) -> Result<Arc<dyn Bucket>, Problem> {
    open(spec, secret, keywright_keys::stores::MAX_BYTES, Duration::from_secs(5))
}

/// The same for objects of up to `max_bytes`. Each call may take five minutes.
pub fn connect_for_files(
    spec: &JwksStoreSpec,
    secret: Option<Arc<SecretData>>,
    max_bytes: usize,
) -> Result<Arc<dyn Bucket>, Problem> {
    open(spec, secret, max_bytes, Duration::from_secs(300))
}

#[cfg_attr(not(feature = "default"), allow(unused_variables))]
fn open(
    spec: &JwksStoreSpec,
    secret: Option<Arc<SecretData>>,
    max_bytes: usize,
    deadline: Duration,
) -> Result<Arc<dyn Bucket>, Problem> {
    let secret = crate::settings::Secret::new(spec.secret(), secret);
    #[cfg(feature = "awskms")]
    if let Some(block) = &spec.s3 {
        return Ok(Arc::new(rest::Rest(s3::S3::new(block, &secret, max_bytes)?, deadline)));
    }
    #[cfg(feature = "gcpkms")]
    if let Some(block) = &spec.gcs {
        return Ok(Arc::new(rest::Rest(gcs::Gcs::new(block, &secret, max_bytes)?, deadline)));
    }
    #[cfg(feature = "azurekv")]
    if let Some(block) = &spec.azure_blob {
        return Ok(Arc::new(rest::Rest(
            azure::AzureBlob::new(block, &secret, max_bytes)?,
            deadline,
        )));
    }
    let message = "this build has no client for that cloud; use the usual image";
    Err(Problem::new(Reason::UnsupportedBackend, message))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[cfg(feature = "default")]
    #[tokio::test(start_paused = true)]
    async fn a_call_to_a_store_has_5_seconds() {
        let url = crate::remote::silent::server().await;
        let spec = serde_json::json!({"publicURL": url, "s3": {
            "bucket": "keys", "region": "here", "endpoint": url, "auth": {"secretRef": {"name": "s3"}},
        }});
        let secret = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"]
            .map(|name| (name.into(), b"test".to_vec().into()));
        let bucket = connect(&serde_json::from_value(spec).unwrap(), Some(Arc::new(secret.into())));
        let start = tokio::time::Instant::now();
        let problem = bucket.unwrap().version("jwks.json").await.unwrap_err();
        assert_eq!((problem.reason, start.elapsed().as_millis()), (Reason::StoreUnavailable, 5000));
    }

    #[test]
    fn a_cache_life_is_the_longest_that_the_header_allows() {
        for (header, seconds) in [
            ("public, max-age=300", 300),
            ("max-age=5,s-maxage=60", 60),
            ("no-store", 0),
            ("", 3600),
        ] {
            let object = Object { cache_control: header.into(), ..Object::default() };
            assert_eq!(object.max_age(), seconds, "{header}");
        }
    }
}
