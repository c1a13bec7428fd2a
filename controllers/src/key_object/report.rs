//! Builds a KeyObject's status from what a pass found. It does no I/O.

use std::cmp::Reverse;

use keywright_crds::{KeyObjectStatus, MigrationStatus, Verdict, VersionStatus, names};
use keywright_keys::{
    ObjectRef, Problem, Reason, RevokeRequest, Timestamp,
    ledger::{Ledger, MigrationPhase, State, Version},
    lifecycle::{Hold, Plan, RingSpec, Rotation},
};
use keywright_store::KeyObjectView;

use super::certificates::Certified;
use crate::queue::Next;

pub(super) struct Report {
    verdict: Verdict,
    warnings: Vec<Problem>,
    next_rotation: Option<Timestamp>,
    pub next: Next,
    /// The request that the object's annotation asks for, as PEM.
    pub certificate_request: Option<String>,
}

impl Report {
    pub(super) fn only(verdict: Verdict) -> Self {
        let (warnings, next_rotation, next, certificate_request) = Default::default();
        Self { verdict, warnings, next_rotation, next, certificate_request }
    }

    /// `backend` is what keeps a call to a backend from succeeding.
    pub(super) fn new(
        view: &KeyObjectView,
        ring: &Result<RingSpec, Problem>,
        plan: &Plan,
        backend: Option<Problem>,
        mut warnings: Vec<Problem>,
    ) -> Self {
        let is_fatal = |problem: &&Problem| {
            matches!(problem.reason, Reason::NoValidVersion | Reason::LedgerFull)
        };
        warnings.extend(plan.problems.iter().filter(|problem| !is_fatal(problem)).cloned());
        warnings.extend(view.data.iter().flat_map(|data| data.fault.clone()));
        warnings.extend(
            view.revoke_fault.clone().into_iter().chain(RevokeRequest::unmatched(&plan.unmatched)),
        );
        let settings = view.spec.iter().zip(ring).flat_map(|(spec, ring)| spec.warnings(ring));
        warnings.extend(settings.chain(backend.clone()));
        let verdict = match (ring, plan.problems.iter().find(is_fatal)) {
            _ if view.deleting && view.finalizers.iter().any(|name| name == names::FINALIZER) => {
                destroying(plan, backend)
            }
            (Err(problem), _) => verdict_on(problem.clone()),
            (Ok(_), Some(problem)) => Verdict::Stalled(problem.clone()),
            (Ok(ring), None) => running(ring, plan, backend, &mut warnings),
        };
        let next_rotation = match plan.rotation {
            Rotation::Scheduled(at)
            | Rotation::AwaitsWindow(at)
            | Rotation::Held(_, Hold::Until { at, .. }) => Some(at),
            _ => None,
        };
        Self {
            verdict,
            warnings,
            next_rotation,
            next: Next { wake_at: plan.wake_at, retry: false },
            certificate_request: None,
        }
    }

    /// A ring is not ready until its active versions have the certificates that the operator makes.
    pub(super) fn with_certificates(mut self, certified: Certified) -> Self {
        if let Some(problem) =
            certified.awaited.filter(|_| matches!(self.verdict, Verdict::Ready { .. }))
        {
            self.verdict = Verdict::Reconciling(problem);
        }
        self.warnings.extend(certified.warnings);
        self.certificate_request = certified.request;
        self
    }

    /// A ring whose Secret is not as it should be does not do its job.
    pub(super) fn with_export(mut self, unexported: Option<Problem>) -> Self {
        if let Some(problem) = unexported {
            self.next.retry = problem.reason != Reason::Creating;
            if matches!(self.verdict, Verdict::Ready { .. })
                || self.next.retry && matches!(self.verdict, Verdict::Reconciling(_))
            {
                self.verdict = verdict_on(problem);
            }
        }
        self
    }

    /// A spec that is refused needs a person, although the keys go on working.
    pub(super) fn with_policies(
        mut self,
        refusal: Option<Problem>,
        warning: Option<Problem>,
    ) -> Self {
        if let Some(problem) = refusal {
            self.verdict = Verdict::Stalled(problem);
        }
        self.warnings.splice(..0, warning);
        self
    }

    /// Adds what has failed and is to be tried again.
    pub(super) fn with_troubles(mut self, troubles: Vec<Problem>) -> Self {
        self.next.retry |= !troubles.is_empty();
        self.warnings.extend(troubles);
        self
    }

    pub(super) fn status(
        &self,
        view: &KeyObjectView,
        ledger: Option<&Ledger>,
        now: Timestamp,
    ) -> KeyObjectStatus {
        let versions = ledger.map(|ledger| shown(ledger, now)).unwrap_or_default();
        let active: Vec<String> = versions
            .iter()
            .filter(|version| version.active)
            .map(|version| format!("{} v{}", version.name, version.version))
            .collect();
        KeyObjectStatus {
            health: view.status.health.next(view.generation, &self.verdict, &self.warnings, now),
            key_id: ledger.and_then(|ledger| ledger.key_id.clone()),
            active: Some(active.join(", ")).filter(|names| !names.is_empty()),
            next_rotation: self.next_rotation.map(|at| format!("{at:.0}")),
            migration: ledger.and_then(|ledger| migration(view, ledger, now)),
            versions,
            allowed_spec: None,
        }
    }
}

/// What is missing may yet be applied. A broken rule needs a person.
pub(super) fn verdict_on(problem: Problem) -> Verdict {
    match problem.reason {
        Reason::ProviderNotFound
        | Reason::CredentialsNotFound
        | Reason::BackendUnavailable
        | Reason::KekUnavailable
        | Reason::Deleting
        | Reason::ClockSkewed
        | Reason::ApiError
        | Reason::ImportNotFound
        | Reason::ExportFailed
        | Reason::Creating => Verdict::Reconciling(problem),
        _ => Verdict::Stalled(problem),
    }
}

fn destroying(plan: &Plan, backend: Option<Problem>) -> Verdict {
    let is_in_the_way =
        |problem: &&Problem| matches!(problem.reason, Reason::AwaitingClaim | Reason::KekInUse);
    match plan.problems.iter().find(is_in_the_way).cloned().or(backend) {
        Some(problem) => verdict_on(Problem::new(
            problem.reason,
            format!("{}; or set deletionPolicy: Retain", problem.message),
        )),
        None => {
            let is_owed = plan.ledger.versions.iter().any(|it| it.state == State::Retained);
            let message = match is_owed {
                true => {
                    "its HS keys are destroyed once their last tokens have expired; revoke them \
                     to end that wait"
                }
                false => "its keys are being destroyed",
            };
            Verdict::Reconciling(Problem::new(Reason::Destroying, message))
        }
    }
}

fn running(
    ring: &RingSpec,
    plan: &Plan,
    backend: Option<Problem>,
    warnings: &mut Vec<Problem>,
) -> Verdict {
    let ledger = &plan.ledger;
    if let Some(end) = ledger.ends_at.filter(|_| ledger.ended_at.is_some()) {
        let message = format!(
            "the ring stopped signing at {end:.0}; raise or remove expireAfter for new keys, or \
             delete the object"
        );
        return Verdict::Stalled(Problem::new(Reason::Expired, message));
    }
    let live = ledger.live_names();
    let is_awaited = |name: &String| {
        !live.contains(name) && ledger.intents.iter().any(|intent| intent.key.name == *name)
    };
    if let Some(key) = ring.keys.iter().find(|key| is_awaited(&key.name)) {
        let making = || {
            Verdict::Reconciling(Problem::new(
                Reason::Creating,
                format!("{} is making the key {}", ring.provider, key.name),
            ))
        };
        return backend.map_or_else(making, verdict_on);
    }
    match &plan.rotation {
        _ if live.is_empty() => Verdict::ready("VerifyOnly", "it has only public keys"),
        Rotation::None | Rotation::Done(_) => Verdict::ready("Active", "no rotation is planned"),
        Rotation::Scheduled(at) => {
            let condition = if ring.timing.needs_approval { ", if it is approved" } else { "" };
            Verdict::ready("Active", format!("the next rotation is at {at:.0}{condition}"))
        }
        Rotation::AwaitsWindow(at) => Verdict::ready(
            "AwaitingWindow",
            format!("rotation.every has passed; it waits for rotation.window, until {at:.0}"),
        ),
        Rotation::AwaitsApproval(cause, ids) => {
            let versions = ids.iter().filter_map(|id| ledger.version(id));
            let names: Vec<String> = versions.map(|version| version.key.to_string()).collect();
            let ObjectRef { namespace, name } = &ledger.header.owner;
            let message = format!(
                "{cause}; {} waits for: keywright approve {name} -n {namespace}",
                names.join(" with ")
            );
            Verdict::ready("AwaitingApproval", message)
        }
        Rotation::Suspended => Verdict::ready("Suspended", "spec.suspend pauses rotation"),
        Rotation::Preparing(cause) => {
            Verdict::ready("RotationPending", format!("{cause}; the next version is being made"))
        }
        Rotation::Held(cause, Hold::Until { at, profile }) => Verdict::ready(
            "RotationPending",
            format!(
                "{cause}; the verifiers of {profile} have until {at:.0} to fetch the next version"
            ),
        ),
        Rotation::Held(cause, Hold::Uncertified { key, .. }) => Verdict::ready(
            "RotationPending",
            format!("{cause}; the next version of {key} waits for its certificate"),
        ),
        Rotation::Held(cause, Hold::Unpublished { obstacle: None, profile, .. }) => Verdict::ready(
            "RotationPending",
            format!("{cause}; the next version is not yet published by {profile}"),
        ),
        Rotation::Held(cause, Hold::Unpublished { obstacle: Some(obstacle), profile, .. }) => {
            let message = format!(
                "{cause}, but the SigningProfile {profile} has not published the next version: \
                 {obstacle}"
            );
            warnings.push(Problem::new(Reason::RotationBlocked, &message));
            Verdict::ready(Reason::RotationBlocked, message)
        }
    }
}

fn migration(view: &KeyObjectView, ledger: &Ledger, now: Timestamp) -> Option<MigrationStatus> {
    let to = view.spec.as_ref().ok()?.provider().ok()?;
    let migration = ledger.migration(&to, now)?;
    let is_draining = migration.phase == MigrationPhase::Draining;
    Some(MigrationStatus {
        next_step: is_draining.then(|| next_step(ledger, &to)).flatten(),
        phase: format!("{:?}", migration.phase),
        from: migration.from.into_iter().map(str::to_owned).collect(),
        remaining: i64::try_from(migration.remaining).unwrap_or(i64::MAX),
        to,
    })
}

/// Keys that sign end by themselves. Keys for data wait for a person.
fn next_step(ledger: &Ledger, to: &str) -> Option<String> {
    let is_behind = |it: &&Version| it.key.provider != to && it.material.handle().is_some();
    let behind = ledger.versions.iter().filter(is_behind).filter(|it| it.algorithm().guards_data());
    let (open, shut): (Vec<_>, Vec<_>) =
        behind.partition(|it| it.needs_private_part() && it.disabled_at.is_none());
    let ObjectRef { namespace, name } = &ledger.header.owner;
    let command = |verb: &str, versions: &[&Version]| {
        let ids: Vec<&str> = versions.iter().take(8).map(|it| it.key.key_id.as_str()).collect();
        format!("keywright {verb} {name} {} -n {namespace}", ids.join(" "))
    };
    match (open.is_empty(), shut.is_empty()) {
        (true, true) => None,
        (true, false) => {
            Some(format!("once nobody has missed them: {}", command("destroy", &shut)))
        }
        (false, _) => Some(format!("rewrap the data, and then: {}", command("disable", &open))),
    }
}

fn shown(ledger: &Ledger, now: Timestamp) -> Vec<VersionStatus> {
    let newest = |states: &[State], count: usize| {
        let mut versions: Vec<&Version> =
            ledger.versions.iter().filter(|version| states.contains(&version.state)).collect();
        versions.sort_by_key(|version| Reverse((version.ended_at, version.created_at)));
        versions.truncate(count);
        versions
    };
    let mut versions = [
        newest(&[State::Valid], usize::MAX),
        newest(&[State::Retained], 100),
        newest(&[State::Expired, State::Revoked], 8),
    ]
    .concat();
    versions.sort_by_key(|version| (&version.key.name, version.key.number, &version.key.id));
    versions
        .into_iter()
        .map(|version| VersionStatus::of(version, ledger.is_active(version, now)))
        .collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn status_shows_every_valid_version_and_the_newest_of_the_rest() {
        let states = [["Expired"; 9].as_slice(), &["Retained"; 101], &["Valid"; 120]].concat();
        let versions = states.iter().zip(1..).map(|(state, number)| {
            let at = Timestamp::from_second(number).unwrap();
            json!({
                "key": {
                    "id": "id", "name": "main", "number": number, "keyId": "software:main",
                    "spec": {"algorithm": "ES256"}, "provider": "software", "backend": "software",
                },
                "material": "destroyed", "state": state, "retainFor": "endless",
                "createdAt": at, "writtenAt": at,
            })
        });
        let ledger = serde_json::from_value(json!({
            "header": {
                "id": "id", "owner": {"namespace": "team", "name": "api"},
                "site": {"cluster": "c", "namespaceUid": "n"},
            },
            "publishAhead": 0, "trigger": "", "triggered": false, "numbers": {}, "segments": 0,
            "versions": versions.collect::<Vec<_>>(),
        }));
        let shown = shown(&ledger.unwrap(), Timestamp::UNIX_EPOCH);
        let numbers: Vec<i64> = shown.iter().map(|version| version.version).collect();
        assert_eq!(numbers, (2..=9).chain(11..=230).collect::<Vec<_>>());
    }
}
