//! The settings of the backends that are reached through a node's agent.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::CredentialRef;
use crate::schema;

/// Tokens behind a PKCS#11 module.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Pkcs11Settings {
    /// The module's name in the agents' allowlist.
    #[schemars(length(max = 63), pattern(schema::LABEL))]
    pub module: String,
    /// The label of the tokens to use.
    #[schemars(length(min = 1, max = 32))]
    pub token_label: String,
    /// The user PIN.
    pub pin_secret_ref: CredentialRef,
}

/// SmartCard-HSMs and Nitrokey HSMs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SmartCardHsmSettings {
    /// The serial numbers of the cards to use.
    #[schemars(length(min = 1, max = 64), inner(length(min = 1, max = 32)))]
    pub serials: Vec<String>,
    /// The user PIN.
    pub pin_secret_ref: CredentialRef,
}

/// The PIV applet of YubiKeys.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct YubiKeySettings {
    /// The serial numbers of the YubiKeys to use.
    #[schemars(length(min = 1, max = 64), inner(length(min = 1, max = 32)))]
    pub serials: Vec<String>,
    /// The slots that Keywright may use, in the order it fills them: "82" to "95", 9a, 9c, 9d, 9e.
    #[schemars(length(min = 1, max = 24), inner(length(min = 2, max = 2), pattern(PIV_SLOT)))]
    pub slots: Vec<String>,
    /// The PIN.
    pub pin_secret_ref: CredentialRef,
    /// The entry of the PIN's Secret that holds the management key, in hex. Default: managementKey.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub management_key: Option<String>,
}

const PIV_SLOT: &str = "^(8[2-9a-fA-F]|9[0-5ac-eAC-E])$";

/// The TPM 2.0 of each node.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Tpm2Settings {
    /// The owner hierarchy's password, if it has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub owner_password_secret_ref: Option<CredentialRef>,
    /// The present name of each node whose TPM has made keys under another, by that earlier name.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub renamed_nodes: BTreeMap<String, String>,
}
