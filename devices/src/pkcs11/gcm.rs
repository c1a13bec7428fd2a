//! AES-GCM on a token. Most take a random IV. Some make their own, and want zeros to write it
//! over. A token that merely used those zeros would repeat its IV, so each must show which it does.

use cryptoki::{
    error::{Error as CallError, RvError},
    mechanism::{Mechanism, aead::GcmParams},
};
use keywright_keys::{Family, Reason};
use keywright_providers::{Error, Sealed, random_bytes};
use zeroize::Zeroizing;

use super::{
    key::{Key, TRIAL, decryption},
    trouble::{Trouble, code, stall},
};

impl Key<'_> {
    pub fn encrypt(&self, plaintext: &[u8], aad: &[u8]) -> Result<Sealed, Trouble> {
        self.require(self.spec.algorithm.family() == Family::Aes, "encrypt")?;
        if !self.open.makes_ivs.get() {
            match self.encrypt_from(random_bytes(IV).to_vec(), plaintext, aad) {
                Err(Trouble::Call(error)) if refuses_iv(&error) => self.expect_own_ivs()?,
                other => return other,
            }
        }
        let sealed = self.encrypt_from(vec![0; IV], plaintext, aad)?;
        if sealed.iv == [0; IV] {
            self.open.makes_ivs.set(false);
            return Err(
                Error::Retry("the token made no IV, so its result is dropped".into()).into()
            );
        }
        Ok(sealed)
    }

    pub fn decrypt(&self, sealed: &Sealed, aad: &[u8]) -> Result<Zeroizing<Vec<u8>>, Trouble> {
        self.require(self.spec.algorithm.family() == Family::Aes, "decrypt")?;
        if !sealed.is_gcm() {
            return Err(Error::undecryptable().into());
        }
        let (mut iv, input) = (sealed.iv.clone(), [&sealed.ciphertext[..], &sealed.tag].concat());
        let plaintext = self.open.session.decrypt(&gcm(&mut iv, aad)?, self.object, &input);
        plaintext.map(Zeroizing::new).map_err(decryption)
    }

    /// The tag of a fixed text under an IV of zeros, unless the token chooses the IV. Only its
    /// digest leaves the agent.
    pub fn trial_tag(&self) -> Result<Option<Vec<u8>>, Trouble> {
        let sealed = self.trial()?;
        Ok((sealed.iv == [0; IV]).then_some(sealed.tag))
    }

    /// The same IV again is harmless with the same text.
    fn trial(&self) -> Result<Sealed, Trouble> {
        self.encrypt_from(vec![0; IV], TRIAL, TRIAL)
    }

    fn expect_own_ivs(&self) -> Result<(), Trouble> {
        let iv = || match self.trial() {
            Err(Trouble::Call(error)) if refuses_iv(&error) => Err(unfit()),
            other => other.map(|sealed| sealed.iv),
        };
        let (first, second) = (iv()?, iv()?);
        self.open.makes_ivs.set(first != second && first != [0; IV] && second != [0; IV]);
        self.open.makes_ivs.get().then_some(()).ok_or_else(unfit)
    }

    fn encrypt_from(&self, mut iv: Vec<u8>, text: &[u8], aad: &[u8]) -> Result<Sealed, Trouble> {
        let mut ciphertext = self.open.session.encrypt(&gcm(&mut iv, aad)?, self.object, text)?;
        // A Luna in FIPS mode appends an IV of 16 bytes.
        if ciphertext.len() != text.len() + TAG {
            return Err(unfit());
        }
        let tag = ciphertext.split_off(text.len());
        Ok(Sealed { iv, ciphertext, tag })
    }
}

fn gcm<'a>(iv: &'a mut [u8], aad: &'a [u8]) -> Result<Mechanism<'a>, CallError> {
    Ok(Mechanism::AesGcm(GcmParams::new(iv, aad, (TAG * 8).try_into()?)?))
}

fn refuses_iv(error: &CallError) -> bool {
    matches!(code(error), Some(RvError::MechanismParamInvalid | RvError::ArgumentsBad))
}

fn unfit() -> Trouble {
    let message =
        "the token's AES-GCM has no fresh IV of 12 bytes, as a JWE needs; use RSA-OAEP-256";
    stall(Reason::UnsupportedAlgorithm, message).into()
}

/// The lengths of RFC 7518, section 5.3.
pub(super) const IV: usize = 12;
const TAG: usize = 16;
