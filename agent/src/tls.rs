//! A caller shows a certificate of Keywright's authority, whose key only the operator and the
//! signer have. An agent shows one of its own making, and then vouches for it with its pod's token.
//! Neither credential is of use to the end that sees it in posing as the other.

use std::{io, sync::Arc, time::Duration};

use keywright_serve::Authority;
use rustls::{
    AlertDescription, ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig,
    SignatureScheme,
    client::{
        ResolvesClientCert, Resumption,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{WebPkiSupportedAlgorithms, aws_lc_rs::default_provider, verify_tls13_signature},
    pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime},
    server::{ResolvesServerCert, WebPkiClientVerifier},
    sign::{CertifiedKey, SingleCertAndKey},
    version::TLS13,
};

use crate::wire::PROTOCOLS;

/// A certificate whose key lasts as long as the process, and the audience that names it.
pub(crate) fn own_certificate() -> anyhow::Result<(Arc<dyn ResolvesServerCert>, String)> {
    let key = rcgen::KeyPair::generate()?;
    let chain = vec![rcgen::CertificateParams::default().self_signed(&key)?.der().clone()];
    let private = PrivatePkcs8KeyDer::from(key.serialize_der()).into();
    let audience = crate::proof::audience(&chain[0]);
    let certified = CertifiedKey::from_der(chain, private, &default_provider())?;
    Ok((Arc::new(SingleCertAndKey::from(certified)), audience))
}

/// An agent's end, which admits only the clients of the authorities in `ca_pem`.
pub(crate) fn server(
    certificate: Arc<dyn ResolvesServerCert>,
    ca_pem: &[u8],
) -> anyhow::Result<ServerConfig> {
    let (provider, mut roots) = (Arc::new(default_provider()), RootCertStore::empty());
    for authority in keywright_serve::own_certificates(ca_pem)? {
        roots.add(authority)?;
    }
    let callers =
        WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build()?;
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&TLS13])?
        .with_client_cert_verifier(callers)
        .with_cert_resolver(certificate);
    config.alpn_protocols = offer();
    config.send_tls13_tickets = 0;
    Ok(config)
}

/// A caller's end. The handshake proves only that the peer has the key of its certificate: `Link`
/// sends nothing until it knows whose that is.
pub(crate) fn client(authority: &Authority) -> anyhow::Result<ClientConfig> {
    client_with(keywright_serve::client_certificate(authority, LIFETIME))
}

fn client_with(certificate: Arc<dyn ResolvesClientCert>) -> anyhow::Result<ClientConfig> {
    let provider = Arc::new(default_provider());
    let verifier = Arc::new(Possession(provider.signature_verification_algorithms));
    let mut config = ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(verifier)
        .with_client_cert_resolver(certificate);
    config.alpn_protocols = offer();
    config.resumption = Resumption::disabled();
    Ok(config)
}

/// A caller's failed handshake, in plain words if the two ends share no version of the wire format.
pub(crate) fn explain(error: io::Error) -> io::Error {
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(rustls::Error::AlertReceived(AlertDescription::NoApplicationProtocol)) => {
            io::Error::other(format!(
                "it is of another release, and speaks none of: {}; upgrade the older side",
                PROTOCOLS.join(", ")
            ))
        }
        _ => error,
    }
}

fn offer() -> Vec<Vec<u8>> {
    PROTOCOLS.iter().map(|name| name.as_bytes().to_vec()).collect()
}

#[derive(Debug)]
struct Possession(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for Possession {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(rustls::Error::General("agents speak only TLS 1.3".into()))
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}

const LIFETIME: Duration = Duration::from_secs(24 * 3600);

#[cfg(test)]
mod tests {
    use tokio_rustls::{TlsAcceptor, TlsConnector};

    use super::*;

    /// The version that a handshake picks. An end that is given none offers this release's.
    async fn pick(caller: &[&str], agent: &[&str]) -> Result<String, String> {
        let key = rcgen::KeyPair::generate().unwrap();
        let certificate = rcgen::CertificateParams::default().self_signed(&key).unwrap();
        let private = PrivatePkcs8KeyDer::from(key.serialize_der()).into();
        let chain = vec![certificate.der().clone()];
        let certified = CertifiedKey::from_der(chain, private, &default_provider()).unwrap();
        let mut calling = client_with(Arc::new(SingleCertAndKey::from(certified))).unwrap();
        let mut serving =
            server(own_certificate().unwrap().0, certificate.pem().as_bytes()).unwrap();
        for (offer, names) in
            [(&mut calling.alpn_protocols, caller), (&mut serving.alpn_protocols, agent)]
        {
            if !names.is_empty() {
                *offer = names.iter().map(|name| name.as_bytes().to_vec()).collect();
            }
        }
        let (near, far) = tokio::io::duplex(64 * 1024);
        let (connected, _) = tokio::join!(
            TlsConnector::from(Arc::new(calling)).connect("agent".try_into().unwrap(), near),
            TlsAcceptor::from(Arc::new(serving)).accept(far)
        );
        let stream = connected.map_err(|error| explain(error).to_string())?;
        Ok(String::from_utf8_lossy(stream.get_ref().1.alpn_protocol().unwrap()).into())
    }

    #[tokio::test]
    async fn the_ends_agree_on_a_version_that_both_have_or_say_that_there_is_none() {
        let (first, both) = ("keywright-agent/1", ["keywright-agent/2", "keywright-agent/1"]);
        assert_eq!(pick(&[], &[]).await.unwrap(), first);
        assert_eq!(pick(&both, &[]).await.unwrap(), first);
        assert_eq!(pick(&[], &both).await.unwrap(), first);
        assert_eq!(
            pick(&[], &both[..1]).await.unwrap_err(),
            "it is of another release, and speaks none of: keywright-agent/1; upgrade the older side"
        );
    }
}
