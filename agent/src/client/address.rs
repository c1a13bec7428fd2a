//! The handle that a ledger keeps of a key on a device.

use keywright_crds::KeyProviderSpec;
use keywright_keys::{
    Backend, Problem, PublicKey, Reason, Record,
    ledger::{Blueprint, Handle, Made},
};
use keywright_providers::Error;
use serde::{Deserialize, Serialize};

use super::remote_device::RemoteDevice;
use crate::wire::{Job, Step, Stored};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct Address {
    /// The ids of the devices that it was made on, put on or found on.
    pub devices: Vec<String>,
    /// A TPM's node. Any node may have a TPM, so no other is believed when it claims this one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub adopted: bool,
    /// The driver's own handle.
    pub handle: Handle,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub public_key: Option<PublicKey>,
}

impl Address {
    pub(super) fn new(remote: &RemoteDevice, Made { handle, public_key, .. }: Made) -> Self {
        let node = (remote.identity.backend == Backend::Tpm2).then(|| remote.node().to_owned());
        Self { devices: vec![remote.id().to_owned()], node, adopted: false, handle, public_key }
    }

    pub(super) fn read(handle: &Handle) -> Result<Self, Error> {
        Self::decode(handle.expose()).map_err(|error| {
            let message = format!("the key's handle cannot be read: {error}");
            Error::Stall(Problem::new(Reason::LedgerUnreadable, message))
        })
    }

    pub(super) fn made(&self) -> Made {
        Made {
            handle: Handle::new(self.encode().to_vec()),
            public_key: self.public_key.clone(),
            device: self.devices.first().cloned(),
        }
    }

    pub(super) fn home(&self) -> &str {
        self.devices.first().map_or("", String::as_str)
    }

    pub(super) fn leads_to(&self, remote: &RemoteDevice, spec: &KeyProviderSpec) -> bool {
        let is_its_node = |node: &String| {
            let renamed = spec.tpm2.as_ref().and_then(|tpm2| tpm2.renamed_nodes.get(node));
            renamed.unwrap_or(node) == remote.node()
        };
        self.devices.iter().any(|id| id == remote.id())
            && self.node.as_ref().is_none_or(is_its_node)
    }

    pub(super) fn job(&self, key: &Blueprint, step: Step) -> Job {
        let (handle, public_key) = (self.handle.clone(), self.public_key.clone());
        Job::With(Stored { key: key.clone(), handle, public_key }, step)
    }
}

impl Record for Address {
    const FORMAT: u32 = 1;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_opens_and_a_newer_one_does_not() {
        let stored = r#"{"format":1,"record":{"devices":["a","b"],"node":"n","adopted":true,"handle":"AQI=","publicKey":"MCowBQYDK2VwAyEA11qYAYKxCrfVS/7TyWQHOg7hcvPapiMlrwIaaPcHURo="}}"#;
        let address = Address::read(&Handle::new(stored.into())).unwrap();
        assert_eq!((address.home(), address.handle.expose()), ("a", &[1, 2][..]));
        assert_eq!(address.made().handle.expose(), stored.as_bytes());
        assert!(Address::read(&Handle::new(stored.replace(":1,", ":2,").into())).is_err());
    }
}
