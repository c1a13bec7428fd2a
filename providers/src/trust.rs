//! Checks a server's certificate against a bundle that a user gave.

use std::sync::Arc;

use der::Decode;
use rustls::{
    CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    crypto::aws_lc_rs::default_provider,
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};
use x509_cert::certificate::{CertificateInner, Raw};

/// Accepts a server whose certificate leads to one in `bundle`, or is itself one of them.
///
/// curl and kubectl take the second kind, and `openssl req -x509` makes it. rustls alone refuses
/// it, since that command marks the certificate as an authority's.
pub fn bundle_verifier(
    bundle: Vec<CertificateDer<'static>>,
) -> Result<Arc<dyn ServerCertVerifier>, Error> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(bundle.iter().cloned());
    let chains =
        WebPkiServerVerifier::builder_with_provider(roots.into(), default_provider().into())
            .build()
            .map_err(|_| Error::General("none of the certificates can be read".into()))?;
    Ok(Arc::new(Bundle { bundle, chains }))
}

/// What to do about a refused certificate, if that is what `error` comes down to. `setting` names
/// the place for the server's authority.
pub fn certificate_advice(
    error: &(dyn std::error::Error + 'static),
    setting: &str,
) -> Option<String> {
    let mut chain = std::iter::successors(Some(error), |error| {
        // An I/O error's `source` passes over the error that it wraps.
        match error.downcast_ref::<std::io::Error>() {
            Some(io) => io.get_ref().map(|inner| inner as _),
            None => error.source(),
        }
    });
    let Error::InvalidCertificate(fault) = chain.find_map(|error| error.downcast_ref())? else {
        return None;
    };
    use CertificateError::*;
    Some(match fault {
        NotValidForName | NotValidForNameContext { .. } => {
            "the server's certificate is not for this host; use a name that it has, or make it \
             again with the host in subjectAltName (a CN does not count)"
                .into()
        }
        Expired | ExpiredContext { .. } => "the server's certificate has expired; renew it".into(),
        NotValidYet | NotValidYetContext { .. } => {
            "the server's certificate is not valid yet; check both clocks".into()
        }
        other => format!(
            "the server's certificate is not trusted ({other}); put it, or its authority's, in {setting}"
        ),
    })
}

#[derive(Debug)]
struct Bundle {
    bundle: Vec<CertificateDer<'static>>,
    chains: Arc<WebPkiServerVerifier>,
}

impl ServerCertVerifier for Bundle {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if !self.bundle.contains(own) {
            return self.chains.verify_server_cert(own, intermediates, name, ocsp, now);
        }
        let fields =
            CertificateInner::<Raw>::from_der(own).map_err(|_| CertificateError::BadEncoding)?;
        let validity = fields.tbs_certificate().validity();
        if now.as_secs() < validity.not_before.to_unix_duration().as_secs() {
            return Err(CertificateError::NotValidYet.into());
        }
        if now.as_secs() > validity.not_after.to_unix_duration().as_secs() {
            return Err(CertificateError::Expired.into());
        }
        verify_server_name(&ParsedCertificate::try_from(own)?, name)?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.chains.supported_verify_schemes()
    }
}
