//! How tokens differ, where asking them cannot tell. All else is chosen by what a token lists and
//! accepts.

use std::ffi::c_ulong;

use cryptoki::{context::Pkcs11, slot::TokenInfo};
use keywright_keys::Algorithm::{self, Es256k, Es512, Rs256, Rs384, Rs512};

#[derive(Clone, Copy)]
pub(crate) struct Vendor {
    /// Its searches see at once what another process has made. Otherwise, an empty one proves
    /// nothing until the module has been restarted.
    pub reads_afresh: bool,
    /// It keeps a key's ID in a data object, which takes rights of its own and is read only at
    /// the first login. An unwrapped key gets none.
    pub keeps_ids_apart: bool,
    /// Wrong PINs can lock it.
    pub counts_tries: bool,
    /// See [`super::remnants`].
    pub leaves_remnants: bool,
    /// It takes a public key's "verify" for "decrypt", so those usages are left out.
    pub swaps_public_usages: bool,
    /// What it seems to have, and fails at in a way that looks like an outage.
    pub lacks: &'static [Algorithm],
    /// Its own number for AES key wrap with padding (RFC 5649).
    pub key_wrap: Option<c_ulong>,
}

impl Vendor {
    pub(crate) fn of(module: &Pkcs11, token: &TokenInfo) -> Self {
        let library = module.get_library_info().map(|it| it.manufacturer_id().to_owned());
        let maker =
            [token.manufacturer_id(), &library.unwrap_or_default()].join(" ").to_lowercase();
        let is_it = |(makers, _): &&(&[&str], Self)| makers.iter().any(|it| maker.contains(it));
        TABLE.iter().find(is_it).map_or(UNKNOWN, |(_, vendor)| *vendor)
    }
}

const UNKNOWN: Vendor = Vendor {
    reads_afresh: false,
    keeps_ids_apart: false,
    counts_tries: true,
    leaves_remnants: false,
    swaps_public_usages: false,
    lacks: &[],
    key_wrap: None,
};

/// By a part of the manufacturer of the token or of its module. The first that fits counts.
const TABLE: [(&[&str], Vendor); 5] = [
    (&["softhsm project"], Vendor { reads_afresh: true, leaves_remnants: true, ..UNKNOWN }),
    // tpm2-pkcs11. Its token names the chip's maker. It cannot read its own P-521 keys, and signs an
    // RSA digest only with a key that may also decrypt.
    (
        &["tpm2-software"],
        Vendor {
            swaps_public_usages: true,
            lacks: &[Es512, Es256k, Rs256, Rs384, Rs512],
            ..UNKNOWN
        },
    ),
    // YubiHSM 2.
    (&["www.yubico.com"], Vendor { keeps_ids_apart: true, counts_tries: false, ..UNKNOWN }),
    // AWS CloudHSM, with CKM_CLOUDHSM_AES_KEY_WRAP_ZERO_PAD.
    (&["marvell", "cavium"], Vendor { key_wrap: Some(0x8000_216f), ..UNKNOWN }),
    // Luna, with CKM_AES_KWP.
    (&["safenet", "thales"], Vendor { key_wrap: Some(0x8000_0171), ..UNKNOWN }),
];
