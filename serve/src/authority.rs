use std::{collections::BTreeMap, sync::Arc};

use k8s_openapi::{ByteString, api::core::v1::Secret};
use keywright_crds::names;
use keywright_keys::{ObjectRef, Problem, Reason};
use keywright_store::{Cache, Cached, Error, Watch, World, api, own_metadata};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use time::{Duration, OffsetDateTime};
use tokio::sync::{Notify, watch};
use zeroize::{Zeroize, Zeroizing};

/// The certificate authority of the webhook and the signer.
pub struct Authority {
    world: Arc<World>,
    secrets: Cache<Stored>,
    root: watch::Sender<Option<Arc<Root>>>,
    changed: Notify,
}

/// An authority's certificate and key.
pub struct Root {
    /// What clients trust.
    pub certificate_pem: String,
    pub(crate) issuer: Issuer<'static, KeyPair>,
}

impl Root {
    /// A key for one purpose, the same at every replica for as long as the authority lasts.
    pub fn derive_key(&self, purpose: &str) -> Zeroizing<[u8; 32]> {
        keywright_store::mac(self.issuer.key().serialized_der(), purpose.as_bytes())
    }
}

struct Stored {
    resource_version: Option<String>,
    root: Option<Arc<Root>>,
}

impl Authority {
    /// It has no root until [`Authority::follow`] is polled.
    pub fn new(world: Arc<World>) -> Arc<Self> {
        let authority = Arc::new(Self {
            world,
            secrets: Cache::default(),
            root: watch::Sender::new(None),
            changed: Notify::new(),
        });
        let weak = Arc::downgrade(&authority);
        authority.secrets.listen(move |_, new| {
            let Some(authority) = weak.upgrade() else { return };
            // The old root goes on serving until there is a new one.
            if let Some(root) = new.and_then(|stored| stored.root.clone()) {
                authority.root.send_replace(Some(root));
            }
            authority.changed.notify_one();
        });
        authority
    }

    /// The root as it is now, and each that follows it.
    pub fn root(&self) -> watch::Receiver<Option<Arc<Root>>> {
        self.root.subscribe()
    }

    /// Follows the Secret for as long as it is polled.
    pub async fn follow(self: Arc<Self>) {
        let config = Watch::of_name(names::CA);
        self.secrets.follow("the certificate authority", self.world.secrets(), config).await;
    }

    /// Makes the Secret whenever it is missing or damaged, for as long as it is polled.
    pub async fn provide(self: Arc<Self>) {
        self.secrets.synced().await;
        crate::keep("the certificate authority", &self.changed, || self.make_if_lacking()).await;
    }

    async fn make_if_lacking(&self) -> Result<(), Error> {
        let object = ObjectRef::new(&self.world.namespace, names::CA);
        let current = self.secrets.get(&object);
        if current.as_ref().is_some_and(|stored| stored.root.is_some()) {
            return Ok(());
        }
        let data = generate()
            .map_err(|error| Error::Record(Problem::new(Reason::ApiError, error.to_string())))?;
        let mut secret = Secret {
            metadata: own_metadata(&object, KIND, None),
            data: Some(data),
            ..Secret::default()
        };
        secret.metadata.resource_version =
            current.as_ref().and_then(|stored| stored.resource_version.clone());
        let written = api::put(&self.world.secrets(), &secret).await;
        secret.data.iter_mut().flatten().for_each(|(_, bytes)| bytes.0.zeroize());
        self.secrets.put(written?);
        tracing::info!(secret = %object, "made a certificate authority");
        Ok(())
    }
}

impl Cached for Stored {
    type Raw = Secret;

    fn read(secret: Secret, _: Option<&Self>) -> Self {
        let mut data = secret.data.unwrap_or_default();
        let mut text = |name: &str| {
            String::from_utf8(data.remove(name)?.0).ok().filter(|text| text.contains("-----BEGIN"))
        };
        let key = text(KEY).map(Zeroizing::new).and_then(|pem| KeyPair::from_pem(&pem).ok());
        let root = text(CERTIFICATE).zip(key).map(|(certificate_pem, key)| {
            Arc::new(Root { certificate_pem, issuer: Issuer::new(params(), key) })
        });
        Self { resource_version: secret.metadata.resource_version, root }
    }
}

fn generate() -> Result<BTreeMap<String, ByteString>, rcgen::Error> {
    let key = KeyPair::generate()?;
    let certificate = params().self_signed(&key)?;
    let entries = [(CERTIFICATE, certificate.pem()), (KEY, key.serialize_pem())];
    Ok(entries
        .into_iter()
        .map(|(name, pem)| (name.to_owned(), ByteString(pem.into_bytes())))
        .collect())
}

fn params() -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, "Keywright CA");
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    params.not_before = OffsetDateTime::now_utc() - Duration::days(1);
    // Workloads read it once, at their start, so it must not expire under them.
    params.not_after = OffsetDateTime::now_utc() + Duration::days(30 * 365);
    params
}

const KIND: &str = "ca";
const CERTIFICATE: &str = "ca.crt";
const KEY: &str = "ca.key";
