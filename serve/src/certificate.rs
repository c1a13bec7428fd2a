use std::{fmt, ops::Range, sync::Arc, time::Duration};

use parking_lot::Mutex;
use rcgen::{
    CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, KeyPair, KeyUsagePurpose,
};
use rustls::{
    ServerConfig, SignatureScheme,
    client::ResolvesClientCert,
    pki_types::PrivatePkcs8KeyDer,
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};
use time::OffsetDateTime;
use tokio::sync::watch;

use crate::{Authority, Root};

/// TLS for these host names and addresses. The first handshake after half of a certificate's
/// `lifetime`, or after a change of authority, makes the next certificate.
pub fn tls_config(
    authority: &Authority,
    hosts: Vec<String>,
    lifetime: Duration,
) -> anyhow::Result<ServerConfig> {
    CertificateParams::new(hosts.clone())
        .map_err(|_| anyhow::anyhow!("{hosts:?} are not all host names or addresses"))?;
    let resolver = Resolver::new(authority, hosts, ExtendedKeyUsagePurpose::ServerAuth, lifetime);
    let builder = ServerConfig::builder_with_provider(Arc::new(
        rustls::crypto::aws_lc_rs::default_provider(),
    ));
    let mut config = builder
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(resolver));
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(config)
}

/// The certificate that agents ask of their callers, renewed likewise. No server's is taken for it.
pub fn client_certificate(
    authority: &Authority,
    lifetime: Duration,
) -> Arc<dyn ResolvesClientCert> {
    Arc::new(Resolver::new(authority, Vec::new(), ExtendedKeyUsagePurpose::ClientAuth, lifetime))
}

struct Resolver {
    root: watch::Receiver<Option<Arc<Root>>>,
    purpose: ExtendedKeyUsagePurpose,
    hosts: Vec<String>,
    lifetime: Duration,
    current: Mutex<Option<Issued>>,
}

struct Issued {
    key: Arc<CertifiedKey>,
    root: Arc<Root>,
    /// A clock that is set back leaves it too.
    serves: Range<OffsetDateTime>,
}

impl Resolver {
    fn new(
        authority: &Authority,
        hosts: Vec<String>,
        purpose: ExtendedKeyUsagePurpose,
        lifetime: Duration,
    ) -> Self {
        Self { root: authority.root(), purpose, hosts, lifetime, current: Mutex::new(None) }
    }

    fn issue(&self, root: Arc<Root>, now: OffsetDateTime) -> anyhow::Result<Issued> {
        let mut params = CertificateParams::new(self.hosts.clone())?;
        params.distinguished_name = DistinguishedName::new();
        params.distinguished_name.push(DnType::CommonName, "Keywright");
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![self.purpose.clone()];
        params.not_before = now - Duration::from_secs(3600);
        params.not_after = now + self.lifetime;
        let key = KeyPair::generate()?;
        let chain = root.active.issue(params, &key)?;
        let signer = rustls::crypto::aws_lc_rs::sign::any_ecdsa_type(
            &PrivatePkcs8KeyDer::from(key.serialized_der()).into(),
        )?;
        Ok(Issued {
            key: Arc::new(CertifiedKey::new(chain, signer)),
            root,
            serves: now - Duration::from_secs(60)..now + self.lifetime / 2,
        })
    }

    fn current(&self) -> Option<Arc<CertifiedKey>> {
        let root = self.root.borrow().clone()?;
        let now = OffsetDateTime::now_utc();
        let mut current = self.current.lock();
        if current
            .as_ref()
            .is_none_or(|issued| !issued.serves.contains(&now) || !Arc::ptr_eq(&issued.root, &root))
        {
            match self.issue(root, now) {
                Ok(issued) => *current = Some(issued),
                Err(error) => tracing::error!(%error, "no certificate could be made"),
            }
        }
        current.as_ref().map(|issued| issued.key.clone())
    }
}

impl ResolvesServerCert for Resolver {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.current()
    }
}

impl ResolvesClientCert for Resolver {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.current()
    }

    fn has_certs(&self) -> bool {
        true
    }
}

impl fmt::Debug for Resolver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Resolver").field(&self.hosts).finish()
    }
}
