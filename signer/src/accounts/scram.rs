//! The server's side of SCRAM-SHA-256 (RFC 5802, RFC 7677), by which a client proves that it has
//! a password without sending it. These are pure functions.
//!
//! rsasl computes the signatures. Its server session cannot be used, because that keeps its nonce
//! in one process's memory, and the second message may reach another replica.

use aws_lc_rs::constant_time::verify_slices_are_equal;
use base64::{Engine, engine::general_purpose::STANDARD};
use keywright_keys::Timestamp;
use keywright_store::{Account, mac};
use rsasl::mechanisms::scram::tools::compute_signatures;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{Refusal, jose};

/// What the server must remember between the two messages.
#[derive(Serialize, Deserialize)]
pub(super) struct Challenge {
    pub account: String,
    /// The GS2 header, in base64 as the final message repeats it.
    header: String,
    client_nonce: String,
    pub server_nonce: String,
    pub expires_at: Timestamp,
}

/// What a right proof yields.
pub(super) struct Proven {
    pub client_key: Zeroizing<[u8; 32]>,
    pub server_final: String,
}

impl Challenge {
    pub(super) fn new(
        client_first: &str,
        server_nonce: String,
        expires_at: Timestamp,
    ) -> Result<Self, Refusal> {
        let parts = || {
            // `y` is a client that could bind to the channel, and has seen that we cannot.
            let (header, rest) = client_first.split_at_checked(3)?;
            let (account, nonce) = rest.strip_prefix("n=")?.split_once(",r=")?;
            let is_printable = nonce.bytes().all(|byte| byte.is_ascii_graphic() && byte != b',');
            (["n,,", "y,,"].contains(&header) && (1..=256).contains(&nonce.len()) && is_printable)
                .then_some((header, account, nonce))
        };
        let (header, account, client_nonce) = parts().ok_or_else(|| {
            Refusal::invalid(
                "message must be SCRAM's first, n,,n=<account>,r=<up to 256 characters>, with no \
                 channel binding, authorization identity or extension",
            )
        })?;
        Account::check_name(account).map_err(Refusal::invalid)?;
        Ok(Self {
            account: account.into(),
            header: STANDARD.encode(header),
            client_nonce: client_nonce.into(),
            server_nonce,
            expires_at,
        })
    }

    pub(super) fn server_first(&self, account: &Account) -> String {
        let (salt, iterations) = (STANDARD.encode(account.salt), account.iterations);
        format!("r={}{},s={salt},i={iterations}", self.client_nonce, self.server_nonce)
    }

    /// `None` for a wrong proof, and for a message that answers some other challenge.
    pub(super) fn check(&self, client_final: &str, account: &Account) -> Option<Proven> {
        let start = format!("c={},r={}{},p=", self.header, self.client_nonce, self.server_nonce);
        let proof = STANDARD.decode(client_final.strip_prefix(&start)?).ok()?;
        let mut client_key = Zeroizing::new(<[u8; 32]>::try_from(proof).ok()?);
        let (mut client_signature, mut server_signature) = (Default::default(), Default::default());
        compute_signatures::<sha2::Sha256>(
            &account.stored_key.into(),
            &account.server_key.into(),
            &self.account,
            self.client_nonce.as_bytes(),
            self.server_nonce.as_bytes(),
            STANDARD.encode(account.salt).as_bytes(),
            account.iterations.to_string().as_bytes(),
            self.header.as_bytes(),
            &mut client_signature,
            &mut server_signature,
        );
        client_key.iter_mut().zip(client_signature).for_each(|(byte, mask)| *byte ^= mask);
        verify_slices_are_equal(&Account::digest(&*client_key), &account.stored_key).ok()?;
        Some(Proven {
            client_key,
            server_final: format!("v={}", STANDARD.encode(server_signature)),
        })
    }

    /// For the client to hand back. It holds no secret, and cannot be altered.
    pub(super) fn seal(&self, key: &[u8]) -> String {
        // Only maps whose keys are not strings fail.
        let body = jose::encode(&serde_json::to_vec(self).unwrap_or_default());
        format!("{body}.{}", jose::encode(&*mac(key, body.as_bytes())))
    }

    pub(super) fn open(sealed: &str, key: &[u8]) -> Option<Self> {
        let (body, tag) = sealed.split_once('.')?;
        verify_slices_are_equal(&jose::decode(tag)?, &*mac(key, body.as_bytes())).ok()?;
        serde_json::from_slice(&jose::decode(body)?).ok()
    }
}

/// Stands in for an account that does not exist. Its salt is as steady as a real one, and no
/// password is known to fit it.
pub(super) fn decoy(name: &str, key: &[u8]) -> Account {
    let derived = |purpose: &str| *mac(key, format!("{purpose} of {name}").as_bytes());
    let mut salt = [0; 16];
    salt.copy_from_slice(&derived("salt")[..16]);
    let unknown = derived("keys");
    Account {
        salt,
        iterations: Account::ITERATIONS,
        stored_key: unknown,
        server_key: unknown,
        pass_digest: unknown,
        changed_at: Timestamp::UNIX_EPOCH,
    }
}

#[cfg(test)]
mod tests {
    use keywright_keys::Record;

    use super::*;

    const NONCE: &str = "rOprNGfwEbeRWgbNEkqO%hvYDpWUa2RaTCAfuxFIlj)hNlF$k0";
    const PROOF: &str = "dHzbZapWIk4jUhN+Ute9ytag9zjfMHgsqmmiz7AndVQ=";

    fn challenge(client_first: &str) -> Result<Challenge, Refusal> {
        Challenge::new(client_first, NONCE[20..].into(), Timestamp::UNIX_EPOCH)
    }

    #[test]
    fn the_exchange_of_rfc_7677_passes_and_no_variation_does() {
        let stored = br#"{"format":1,"record":{"salt":"W22ZaJ0SNY7soEsUEjb6gQ==","iterations":4096,
            "storedKey":"WG5d8oPm3OtcPnkdi4Uo7BkeZkBFzpcXkuLmtbsT4qY=",
            "serverKey":"wfPLwcE6nTWhTAmQ7tl2KeoiWGPlZqQxSrmfPwDl2dU=",
            "passDigest":"AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=","changedAt":"2026-01-01T00:00:00Z"}}"#;
        let account = Account::decode(stored).unwrap();
        let sealed = challenge("n,,n=user,r=rOprNGfwEbeRWgbNEkqO").unwrap().seal(b"key");
        assert!(Challenge::open(&sealed, b"another key").is_none());
        let opened = Challenge::open(&sealed, b"key").unwrap();
        assert_eq!(
            opened.server_first(&account),
            format!("r={NONCE},s=W22ZaJ0SNY7soEsUEjb6gQ==,i=4096")
        );
        let right = format!("c=biws,r={NONCE},p={PROOF}");
        assert_eq!(
            opened.check(&right, &account).unwrap().server_final,
            "v=6rriTRBi23WpRR/wtup+mMhUZUn/dB5nLTJRsjl95G4="
        );
        assert!(opened.check(&right, &decoy("user", b"key")).is_none());
        for index in 0..right.len() {
            let changed = format!("{}~{}", &right[..index], &right[index + 1..]);
            assert!(opened.check(&changed, &account).is_none(), "{changed}");
            assert!(opened.check(&right[..index], &account).is_none());
        }
        assert!(opened.check(&right.replace("dHzb", "dHzc"), &account).is_none());
    }

    #[test]
    fn a_first_message_that_asks_for_more_is_refused() {
        assert!(challenge("y,,n=ci,r=x").is_ok());
        let long = format!("n,,n=ci,r={}", "x".repeat(257));
        for message in [
            "",
            "n,é",
            "n,,n=ci,r=",
            "n,,n=,r=x",
            "n,,n=Ci,r=x",
            "n,,n=ci\n,r=x",
            "n,,n=ci,r=x,e=1",
            "n,a=admin,n=ci,r=x",
            "p=tls-unique,,n=ci,r=x",
            "n,,m=1,n=ci,r=x",
            &long,
        ] {
            assert!(challenge(message).is_err(), "{message:?}");
        }
    }
}
