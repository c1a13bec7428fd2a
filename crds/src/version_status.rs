//! A version of a ledger, as status shows it.

use keywright_keys::{
    PublicKey, Timestamp,
    ledger::{Material, State, Version},
};

use crate::VersionStatus;

impl VersionStatus {
    /// Without its certificate.
    pub fn of(version: &Version, active: bool) -> Self {
        let text = |at: Option<Timestamp>| at.map(|at| format!("{at:.3}"));
        Self {
            name: version.key.name.clone(),
            version: i64::try_from(version.key.number).unwrap_or(i64::MAX),
            id: version.key.id.clone(),
            key_id: version.key.key_id.clone(),
            algorithm: version.algorithm().to_string(),
            usage: version.algorithm().usage().name().into(),
            provider: version.key.provider.clone(),
            device: version.device.clone(),
            state: format!("{:?}", version.state),
            active,
            private_part: match version.material {
                Material::Live(_) => "Kept",
                Material::Disabled(_) => "Disabled",
                Material::Destroyed => "Destroyed",
            }
            .into(),
            lost: version.lost.map(|loss| format!("{loss:?}")),
            imported: version.key.imported,
            thumbprint: version.public_key.as_ref().map(PublicKey::thumbprint),
            valid_from: text(version.valid_from),
            retained_at: text(version.retained_at),
            expires_at: text(
                version
                    .expires_at()
                    .or(version.ended_at.filter(|_| version.state == State::Expired)),
            ),
            disabled_at: text(version.disabled_at),
            recovered_at: text(version.recovered_at.filter(|_| version.is_recovered())),
            revoked_at: text(version.revocation.as_ref().map(|revocation| revocation.at)),
            revocation_reason: version
                .revocation
                .as_ref()
                .map(|revocation| revocation.reason.to_string()),
            certificate: None,
            certificate_request: None,
        }
    }
}
