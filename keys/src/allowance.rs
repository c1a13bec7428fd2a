//! The record of a KeyObject's spec as it last was allowed.

use serde::{Deserialize, Serialize};

use crate::{Header, Owned, Record};

/// It exists while a KeyPolicy that denies selects the namespace. Like the ledger it outlives its
/// object, so deleting that and applying it again excuses nothing new.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Allowance {
    /// Its owner is the KeyObject.
    pub header: Header,
    /// The spec, as JSON.
    pub spec: String,
}

impl Allowance {
    /// A new one.
    pub fn new(header: Header, spec: String) -> Self {
        Self { header, spec }
    }
}

impl Owned for Allowance {
    fn header(&self) -> &Header {
        &self.header
    }

    fn header_mut(&mut self) -> &mut Header {
        &mut self.header
    }
}

impl Record for Allowance {
    const FORMAT: u32 = 1;
}
