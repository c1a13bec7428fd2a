//! Holds a version back until its certificate exists and verifiers have it, and warns of a
//! certificate that ends before its key does.

use jiff::Timestamp;

use super::{Hold, Plan, Planner, ProfileUse, RingSpec, Rotation};
use crate::{
    Duration, Problem, Reason,
    certificate::Certificate,
    ledger::{State, Version},
};

impl Planner<'_> {
    pub(super) fn certificate_hold(&self, version: &Version) -> Option<Hold> {
        let has = self.input.requests.certificates.get(&version.key.id);
        let wanted = self.spec()?.key(&version.key.name).and_then(|it| it.certificate.as_ref());
        if let Some(wanted) = wanted.filter(|it| it.is_owed(version, has, self.input.now)) {
            let (key, is_external) = (version.key.name.clone(), wanted.is_external);
            return Some(Hold::Uncertified { key, is_external });
        }
        let (has, profiles) = (has?, &self.input.publication.audiences);
        profiles.iter().filter_map(|profile| self.hold_of(profile, version, has)).max()
    }

    fn hold_of(
        &self,
        profile: &ProfileUse<'_>,
        version: &Version,
        certificate: &Certificate,
    ) -> Option<Hold> {
        let spec = profile.spec.filter(|spec| spec.certificates.is_some())?;
        let margins = self.input.margins;
        // A profile that does not wait for the key does not wait for its certificate.
        profile.hold(&self.ledger, version, None, margins)?;
        let entry = profile.history?.entry(&spec.kid_of(version), spec.tenant.as_deref())?;
        let listed = entry.certificate.as_ref();
        let listed = listed.filter(|it| it.chain == certificate.chain || !entry.standby);
        let profile = spec.object.clone();
        Some(match listed.and_then(|listed| listed.published_at) {
            Some(since) => {
                Hold::Until { at: since + margins.lead(self.ledger.publish_ahead), profile }
            }
            None => Hold::Unpublished { obstacle: None, profile, since: version.created_at },
        })
    }
}

impl Plan {
    /// The warning for a version that will still sign when its certificate expires at `not_after`.
    pub fn outlasts_certificate(
        &self,
        spec: &RingSpec,
        version: &Version,
        not_after: Timestamp,
        now: Timestamp,
    ) -> Option<Problem> {
        let every = spec.every.finite().filter(|_| version.state == State::Valid);
        let next_rotation = match &self.rotation {
            _ if !spec.key(&version.key.name)?.rotate => None,
            Rotation::None | Rotation::Suspended => None,
            Rotation::Scheduled(at)
            | Rotation::AwaitsWindow(at)
            | Rotation::Held(_, Hold::Until { at, .. }) => Some(*at),
            // Nobody knows when the CA or the person will answer.
            Rotation::Held(_, Hold::Uncertified { is_external: true, .. })
            | Rotation::AwaitsApproval(..) => {
                Some(now + every.map_or(CA_PATIENCE, |every| every.min(CA_PATIENCE)))
            }
            Rotation::Done(_) | Rotation::Preparing(_) | Rotation::Held(..) => Some(now),
        };
        let replaced_at = match version.valid_from {
            Some(_) => next_rotation,
            None => next_rotation.zip(every).map(|(at, every)| at + every),
        };
        let last_use = replaced_at.into_iter().chain(self.ledger.ends_at).min();
        // A standby that no rotation is planned for may never sign.
        let will_sign = version.valid_from.is_some() || next_rotation.is_some();
        let is_outlasted = last_use.is_none_or(|at| at > not_after);
        (version.state == State::Valid && will_sign && is_outlasted).then(|| {
            let until = last_use.map_or("with no planned end".into(), |at| match self.rotation {
                Rotation::Scheduled(_) => format!("until {at:.0}"),
                _ => "after that".to_owned(),
            });
            let message = format!(
                "the certificate of {} ends at {not_after:.0}, and the key signs {until}; rotate \
                 before then, with a rotation.every under half of the certificates' life",
                version.key
            );
            Problem::new(Reason::CertificateExpiring, message)
        })
    }
}

const CA_PATIENCE: Duration = Duration::days(30);
