//! SmartCard-HSMs and Nitrokey HSMs: keys by OpenSC's PKCS#11 module, backups by the card's own
//! commands.

#[cfg(feature = "smartcardhsm")]
mod backup;
#[cfg(feature = "smartcardhsm")]
mod card;
#[cfg(feature = "smartcardhsm")]
mod device;
pub mod dkek;
#[cfg(feature = "smartcardhsm")]
mod reader;

#[cfg(feature = "smartcardhsm")]
pub use device::driver;
