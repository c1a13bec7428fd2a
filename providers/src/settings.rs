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
        entry(self.spec.secret().unwrap_or_default(), self.secret.as_deref(), key)
    }
}

/// The Secret that a KeyProvider or a JWKSStore names, whether or not it exists.
#[derive(Clone)]
pub(crate) struct Secret {
    name: String,
    data: Option<Arc<SecretData>>,
}

#[cfg_attr(not(feature = "default"), allow(dead_code))]
impl Secret {
    pub(crate) fn new(name: Option<&str>, data: Option<Arc<SecretData>>) -> Self {
        Self { name: name.unwrap_or_default().to_owned(), data }
    }

    pub(crate) fn of(settings: &Settings) -> Self {
        Self::new(settings.spec.secret(), settings.secret.clone())
    }

    pub(crate) fn credential(&self, key: &str) -> Result<&str, Problem> {
        entry(&self.name, self.data.as_deref(), key)
    }
}

fn entry<'a>(name: &str, secret: Option<&'a SecretData>, key: &str) -> Result<&'a str, Problem> {
    let missing = |message| Problem::new(Reason::CredentialsNotFound, message);
    let secret = secret.ok_or_else(|| {
        missing(format!("the operator's namespace has no Opaque Secret {name}; create it"))
    })?;
    let text = secret.get(key).and_then(|bytes| str::from_utf8(bytes).ok()).map(str::trim);
    text.filter(|text| !text.is_empty()).ok_or_else(|| {
        missing(format!("the Secret {name} has no text under {}; add it", quoted(key)))
    })
}
