use std::{collections::BTreeMap, sync::Arc};

use keywright_crds::KeyProviderSpec;
use keywright_keys::{Problem, Reason, quoted};
use zeroize::Zeroizing;

/// Gives a provider's settings as they are now. It is called for each request, and does no I/O.
pub type SettingsSource = Box<dyn Fn() -> Result<Settings, Problem> + Send + Sync>;

/// The entries of a Secret.
pub type SecretData = BTreeMap<String, Zeroizing<Vec<u8>>>;

/// All that it takes to reach a backend.
#[derive(Clone, PartialEq)]
pub struct Settings {
    /// The KeyProvider's spec.
    pub spec: KeyProviderSpec,
    /// The Secret that the spec names, if it exists.
    pub secret: Option<Arc<SecretData>>,
}

impl Settings {
    /// An entry of the Secret, without the newline that files and shells add.
    pub fn credential(&self, key: &str) -> Result<&str, Problem> {
        let name = self.spec.secret().unwrap_or_default();
        let missing = |message| Problem::new(Reason::CredentialsNotFound, message);
        let secret = self.secret.as_ref().ok_or_else(|| {
            missing(format!("the operator's namespace has no Opaque Secret {name}; create it"))
        })?;
        let text = secret.get(key).and_then(|bytes| str::from_utf8(bytes).ok()).map(str::trim);
        text.filter(|text| !text.is_empty()).ok_or_else(|| {
            missing(format!("the Secret {name} has no text under {}; add it", quoted(key)))
        })
    }
}
