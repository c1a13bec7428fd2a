//! The drivers, against emulated devices.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

#[cfg(any(feature = "pkcs11", feature = "tpm2", feature = "yubikey"))]
mod bench;
#[cfg(feature = "pkcs11")]
mod pkcs11;
#[cfg(feature = "smartcardhsm")]
mod smartcardhsm;
#[cfg(feature = "tpm2")]
mod tpm2;
#[cfg(feature = "yubikey")]
mod yubikey;
