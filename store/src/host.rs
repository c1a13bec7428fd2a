//! What a process gets from outside, apart from the API server: the time, random ids, threads and
//! backends. The simulation replaces all four. Keys and salts never come from here.

use std::sync::Arc;

use keywright_crds::JwksStoreSpec;
use keywright_keys::{Backend, Problem, Timestamp};
use keywright_providers::{Provider, SecretData, SettingsSource, bucket::Bucket};
use zeroize::Zeroizing;

use crate::{World, api};

/// The machine that a process runs on.
pub trait Host: Send + Sync {
    /// The present, in whole milliseconds.
    fn now(&self) -> Timestamp;

    /// Random bytes, for an id or a nonce.
    fn random_bytes(&self, count: usize) -> Zeroizing<Vec<u8>>;

    /// Starts work that keeps a core busy, where it holds up no other task.
    fn start_blocking(&self, work: Box<dyn FnOnce() + Send>);

    /// The provider for a backend that needs no agent.
    fn connect(
        &self,
        backend: Backend,
        settings: SettingsSource,
    ) -> Result<Arc<dyn Provider>, Problem>;

    /// The bucket of a JWKSStore, given the Secret that it names.
    fn connect_bucket(
        &self,
        spec: &JwksStoreSpec,
        secret: Option<Arc<SecretData>>,
    ) -> Result<Arc<dyn Bucket>, Problem> {
        keywright_providers::bucket::connect(spec, secret)
    }
}

impl dyn Host {
    /// The result of `work`, which keeps a core busy. `None` if it panics.
    pub async fn run_blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        let (sender, result) = tokio::sync::oneshot::channel();
        self.start_blocking(Box::new(move || drop(sender.send(work()))));
        result.await.ok()
    }
}

/// The real machine.
pub(crate) struct System;

impl Host for System {
    fn now(&self) -> Timestamp {
        #[expect(clippy::disallowed_methods, reason = "this is the real clock")]
        api::now()
    }

    fn random_bytes(&self, count: usize) -> Zeroizing<Vec<u8>> {
        keywright_providers::random_bytes(count)
    }

    fn start_blocking(&self, work: Box<dyn FnOnce() + Send>) {
        #[expect(clippy::disallowed_methods, reason = "these are the real threads")]
        tokio::task::spawn_blocking(work);
    }

    fn connect(
        &self,
        backend: Backend,
        settings: SettingsSource,
    ) -> Result<Arc<dyn Provider>, Problem> {
        keywright_providers::connect_with(backend, settings)
    }
}

impl World {
    /// The machine that this process runs on.
    pub fn host(&self) -> &Arc<dyn Host> {
        &self.backends.host
    }

    /// The present, in the whole milliseconds that records keep.
    pub fn now(&self) -> Timestamp {
        self.host().now()
    }

    /// Random bytes, for a nonce.
    pub fn random_bytes(&self, count: usize) -> Zeroizing<Vec<u8>> {
        self.host().random_bytes(count)
    }

    /// 96 random bits in hexadecimal, for a record, a version or a token.
    pub fn random_id(&self) -> String {
        keywright_keys::hex(&self.random_bytes(12))
    }
}
