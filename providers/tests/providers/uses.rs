//! What an open key must do, and must refuse.

use keywright_keys::{
    Algorithm, Backend, Family, PublicKey, Usage,
    ledger::{Blueprint, Made},
};
use keywright_providers::{Error, Key, Sealed, Verifier};

use super::openssl;

/// A key that a provider has made and opened.
pub struct Specimen<'a> {
    pub key: &'a Blueprint,
    pub made: &'a Made,
    pub open: &'a dyn Key,
}

impl Specimen<'_> {
    pub async fn does_its_job_and_no_other(&self) {
        let algorithm = self.algorithm();
        match (algorithm.family(), algorithm.usage()) {
            (Family::Hmac, _) => self.macs().await,
            (_, Usage::Sig) => self.signs().await,
            (Family::Aes, _) => self.encrypts().await,
            (Family::Rsa, _) => self.unwraps().await,
            _ => {}
        }
        self.refuses_other_uses().await;
    }

    /// Whether its one operation succeeds.
    pub async fn works(&self) -> bool {
        match (self.algorithm().family(), self.algorithm().usage()) {
            (_, Usage::Sig) => self.open.sign(MESSAGE).await.is_ok(),
            (Family::Rsa, _) => {
                self.open.unwrap_key(&openssl::wrap(self.public_key(), &[7; 32])).await.is_ok()
            }
            _ => self.open.encrypt(MESSAGE, b"").await.is_ok(),
        }
    }

    async fn signs(&self) {
        let algorithm = self.algorithm();
        if let Some(bits) = self.key.spec.bits {
            assert_eq!(self.open.sign(MESSAGE).await.unwrap().len() * 8, bits as usize);
        }
        for message in [MESSAGE, &[0xff; 4000]] {
            let signature = self.open.sign(message).await.expect("sign");
            assert!(self.verifies(message, &signature), "the signature does not verify");
            assert!(!self.verifies(b"another message", &signature));
            let (first, second) = signature.split_at(signature.len() / 2);
            let verifier = Verifier::new(algorithm, self.public_key()).unwrap();
            for altered in [&[&[0], first, &[0], second].concat()[..], first, &[]] {
                assert!(!verifier.verifies(message, altered), "a signature has one length");
            }
        }
        if self.takes_digests() {
            let digest = openssl::digest(algorithm, MESSAGE);
            let signature = self.open.sign_digest(&digest).await.expect("sign a digest");
            assert!(self.verifies(MESSAGE, &signature), "the digest's signature does not verify");
            assert_rejected(self.open.sign_digest(&digest[1..]).await, "a short digest");
        }
    }

    async fn macs(&self) {
        let mac = self.open.sign(MESSAGE).await.expect("mac");
        assert_eq!(mac.len(), openssl::digest(self.algorithm(), b"").len());
        assert_eq!(self.open.sign(MESSAGE).await.unwrap(), mac);
        assert_ne!(self.open.sign(b"another message").await.unwrap(), mac);
        // No other backend gives its secret away.
        if self.key.backend.keeps_keys_in_ledger() {
            assert_eq!(mac, openssl::hmac(self.algorithm(), self.made.handle.expose(), MESSAGE));
        }
    }

    async fn encrypts(&self) {
        for (plaintext, aad) in [(&b""[..], &b"header"[..]), (MESSAGE, b""), (&[0; 4000], b"h")] {
            if plaintext.is_empty() && self.key.backend == Backend::GcpKms {
                assert_rejected(self.open.encrypt(plaintext, aad).await, "what Google requires");
                continue;
            }
            let sealed = self.open.encrypt(plaintext, aad).await.expect("encrypt");
            assert_eq!(*self.open.decrypt(&sealed, aad).await.expect("decrypt"), plaintext);
        }
        let sealed = self.open.encrypt(MESSAGE, b"header").await.unwrap();
        let lengths = match self.algorithm() {
            Algorithm::A128CbcHs256 => (16, 16),
            Algorithm::A256CbcHs512 => (16, 32),
            _ => (12, 16),
        };
        assert_eq!((sealed.iv.len(), sealed.tag.len()), lengths, "RFC 7518's IV and tag");
        assert!(!sealed.ciphertext.starts_with(MESSAGE));
        assert_ne!(self.open.encrypt(MESSAGE, b"header").await.unwrap().iv, sealed.iv);
        assert_rejected(self.open.decrypt(&sealed, b"Header").await, "other associated data");
        let tamperings: [fn(&mut Sealed); 6] = [
            |sealed| sealed.iv[0] ^= 1,
            |sealed| sealed.ciphertext[0] ^= 1,
            |sealed| sealed.tag[0] ^= 1,
            |sealed| sealed.tag.truncate(12),
            |sealed| sealed.iv.clear(),
            // The same bytes in all, split at another place.
            |sealed| sealed.ciphertext.push(sealed.tag.remove(0)),
        ];
        for (index, tamper) in tamperings.iter().enumerate() {
            let mut forged = sealed.clone();
            tamper(&mut forged);
            assert_rejected(
                self.open.decrypt(&forged, b"header").await,
                &format!("forgery {index}"),
            );
        }
    }

    async fn unwraps(&self) {
        let mut wrapped = openssl::wrap(self.public_key(), &[7; 32]);
        assert_eq!(*self.open.unwrap_key(&wrapped).await.expect("unwrap"), [7; 32]);
        wrapped[100] ^= 1;
        assert_rejected(self.open.unwrap_key(&wrapped).await, "a changed wrapped key");
        assert_rejected(self.open.unwrap_key(&wrapped[1..]).await, "a short wrapped key");
    }

    async fn refuses_other_uses(&self) {
        let algorithm = self.algorithm();
        if algorithm.usage() != Usage::Sig {
            assert_rejected(self.open.sign(MESSAGE).await, "signing");
        }
        if !self.takes_digests() {
            assert_rejected(self.open.sign_digest(&[1; 32]).await, "signing a digest");
        }
        if algorithm.family() != Family::Aes {
            let sealed = Sealed { iv: vec![0; 12], ciphertext: vec![0; 16], tag: vec![0; 16] };
            assert_rejected(self.open.encrypt(MESSAGE, b"").await, "encrypting");
            assert_rejected(self.open.decrypt(&sealed, b"").await, "decrypting");
        }
        if algorithm != Algorithm::RsaOaep256 {
            // An RSA key for signatures could open this, if nothing stopped it.
            let wrapped = match algorithm.family() {
                Family::Rsa => openssl::wrap(self.public_key(), &[7; 32]),
                _ => vec![1; 256],
            };
            assert_rejected(self.open.unwrap_key(&wrapped).await, "unwrapping");
        }
    }

    fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        let verifier = Verifier::new(self.algorithm(), self.public_key()).unwrap();
        let verdict = verifier.verifies(message, signature);
        // OpenSSL has ML-DSA only from 3.5.
        if self.algorithm().family() != Family::MlDsa {
            let theirs = openssl::verifies(self.algorithm(), self.public_key(), message, signature);
            assert_eq!(verdict, theirs, "our verifier and OpenSSL disagree");
        }
        verdict
    }

    fn takes_digests(&self) -> bool {
        self.algorithm().usage() == Usage::Sig
            && matches!(self.algorithm().family(), Family::Ec | Family::Rsa)
    }

    fn algorithm(&self) -> Algorithm {
        self.key.spec.algorithm
    }

    fn public_key(&self) -> &PublicKey {
        self.made.public_key.as_ref().expect("a public key")
    }
}

fn assert_rejected<T>(result: Result<T, Error>, what: &str) {
    let error = result.err();
    assert!(matches!(error, Some(Error::Rejected(_))), "{what} must be rejected; got {error:?}");
}

const MESSAGE: &[u8] = b"eyJhbGciOiJub25lIn0.eyJzdWIiOiJjb25mb3JtYW5jZSJ9";
