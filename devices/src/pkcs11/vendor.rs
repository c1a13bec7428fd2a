//! How tokens differ, where asking them cannot tell. All else is chosen by what a token lists and
//! accepts.

use std::ffi::c_ulong;

use cryptoki::slot::TokenInfo;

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
    /// Its own number for AES key wrap with padding (RFC 5649).
    pub key_wrap: Option<c_ulong>,
}

impl Vendor {
    pub(crate) fn of(token: &TokenInfo) -> Self {
        let maker = token.manufacturer_id().to_lowercase();
        let is_it = |(makers, _): &&(&[&str], Self)| makers.iter().any(|it| maker.contains(it));
        TABLE.iter().find(is_it).map_or(UNKNOWN, |(_, vendor)| *vendor)
    }
}

const UNKNOWN: Vendor = Vendor {
    reads_afresh: false,
    keeps_ids_apart: false,
    counts_tries: true,
    leaves_remnants: false,
    key_wrap: None,
};

/// By a part of the token's manufacturer.
const TABLE: [(&[&str], Vendor); 4] = [
    (&["softhsm project"], Vendor { reads_afresh: true, leaves_remnants: true, ..UNKNOWN }),
    // YubiHSM 2.
    (&["www.yubico.com"], Vendor { keeps_ids_apart: true, counts_tries: false, ..UNKNOWN }),
    // AWS CloudHSM, with CKM_CLOUDHSM_AES_KEY_WRAP_ZERO_PAD.
    (&["marvell", "cavium"], Vendor { key_wrap: Some(0x8000_216f), ..UNKNOWN }),
    // Luna, with CKM_AES_KWP.
    (&["safenet", "thales"], Vendor { key_wrap: Some(0x8000_0171), ..UNKNOWN }),
];
