//! Ways to break each promise on purpose, which show that its check can fail.
//!
//! The code that ships is not changed. Something between it and the checks is.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde_json::Value;

use crate::{Sim, api_server::Request, manifests::Manifests};

/// A way to break a promise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Sabotage {
    /// The cluster gets `publishAhead: 0s` and no standby, whatever Git says.
    NoWait,
    /// Sets are cut down to two keys on their way to a ConfigMap.
    ShortSets,
    /// The cluster gets no revocations.
    NoRevocations,
    /// The cluster gets `every: 1d`.
    NoRotation,
    /// The backend keeps the keys that it is told to destroy.
    NothingDestroyed,
    /// Sets are reversed on their way to a ConfigMap.
    ReversedSets,
    /// A private key is added to each ConfigMap.
    PrivateKeyPublished,
    /// The signers trust their view for an hour.
    SignersNeverStop,
}

impl Sim {
    /// The manifests as they reach the cluster.
    pub(crate) fn sabotaged_manifests(&self) -> Manifests {
        let mut manifests = self.manifests.clone();
        for ring in &mut manifests.rings {
            match self.sabotage {
                Some(Sabotage::NoWait) => (ring.publish_ahead, ring.has_standby) = (0, false),
                Some(Sabotage::NoRevocations) => ring.revoke.clear(),
                Some(Sabotage::NoRotation) => ring.every = 24 * 60 * 60,
                _ => {}
            }
        }
        manifests
    }

    pub(crate) fn sabotage_request(&self, request: &mut Request) {
        let Some(sabotage) = self.sabotage else { return };
        let Some(file) = request.body.pointer_mut("/data/jwks.json") else { return };
        let mut set: Value = serde_json::from_str(file.as_str().unwrap()).unwrap();
        let keys = set["keys"].as_array_mut().unwrap();
        match (sabotage, keys.first_mut()) {
            (Sabotage::ShortSets, _) => keys.truncate(2),
            (Sabotage::ReversedSets, _) => keys.reverse(),
            (Sabotage::PrivateKeyPublished, Some(key)) => {
                key["d"] = URL_SAFE_NO_PAD.encode(self.backend.lock().secrets[0]).into();
            }
            _ => return,
        }
        *file = set.to_string().into();
    }
}
