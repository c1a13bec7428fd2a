//! From a KeyProvider to something that holds keys.

use std::{collections::HashMap, sync::Arc};

use keywright_keys::{Backend, Problem};
use keywright_providers::Provider;
use parking_lot::Mutex;

/// The connections to backends, shared by all who use them.
#[derive(Default)]
pub struct Backends {
    connected: Mutex<HashMap<Backend, Arc<dyn Provider>>>,
}

impl Backends {
    /// The KeyProvider with this name and backend. A key in the ledger goes on working without it.
    pub fn get(&self, _name: &str, backend: Backend) -> Result<Arc<dyn Provider>, Problem> {
        let mut connected = self.connected.lock();
        if let Some(provider) = connected.get(&backend) {
            return Ok(provider.clone());
        }
        let provider = keywright_providers::connect(backend)?;
        connected.insert(backend, provider.clone());
        Ok(provider)
    }
}
