//! Stores the certificate of each version: the one that it was imported with, one that a user adds,
//! or one that it signs itself. None of this holds up a revocation, which is stored before.

use keywright_crds::{CertificateStatus, KeyObjectStatus, names};
use keywright_keyfile::certificate::Certificates;
use keywright_keys::{
    Problem, Reason,
    certificate::{Certificate, Chain, Origin, Wanted},
    ledger::{Ledger, State, Version},
    lifecycle::{Plan, Publication, RingSpec},
};
use keywright_store::{Error, Link};

use super::{Pass, self_signing::Job};

/// What a pass has to report about certificates.
#[derive(Default)]
pub(super) struct Certified {
    /// Why an active version lacks the certificate that the operator is to make.
    pub awaited: Option<Problem>,
    pub warnings: Vec<Problem>,
    /// The request that the annotation asks for, as PEM.
    pub request: Option<String>,
    /// What is being signed.
    jobs: Vec<Job>,
}

impl Pass<'_> {
    pub(super) async fn certify(
        &self,
        ring: Option<&RingSpec>,
        plan: &Plan,
        publication: &Publication<'_>,
    ) -> Result<Certified, Error> {
        let (ledger, mut found) = (&plan.ledger, Certified::default());
        self.remove_ended_certificates(ledger).await;
        let Some(ring) = ring else { return Ok(found) };
        if let Some(file) = self.view.certificates.as_ref().and_then(|asked| asked.add.as_ref()) {
            match file.clone().and_then(|file| self.added(&file, ledger)) {
                Ok(Some((version, chain))) => {
                    self.store(ledger, version, Origin::External, chain).await?
                }
                Ok(None) => {}
                Err(problem) => found.warnings.push(problem.at(names::ADD_CERTIFICATE)),
            }
        }
        let profiles = publication.audiences.iter().filter_map(|profile| profile.spec);
        let is_used =
            ring.is_exported() || profiles.into_iter().any(|it| it.certificates.is_some());
        for version in ledger.versions.iter().filter(|it| it.state <= State::Retained) {
            let wanted = ring.key(&version.key.name).and_then(|key| key.certificate.as_ref());
            // A certificate that nobody has asked for is kept without a word.
            let matters = is_used || wanted.is_some();
            match self.imported(version) {
                Ok(Some(chain)) => self.store(ledger, version, Origin::Imported, chain).await?,
                Ok(None) => {}
                Err(problem) => found.warnings.extend(matters.then(|| problem.at(&version.key))),
            }
            if version.state != State::Valid {
                continue;
            }
            if let Some(wanted) = wanted {
                self.supply(ledger, version, wanted, &mut found).await?;
                self.request(ledger, version, wanted, &mut found);
            }
            let stored = self.context.world.index().certificate_of(&version.key.id);
            found.warnings.extend(stored.filter(|_| matters).and_then(|it| match &it.record {
                Ok(has) => plan.outlasts_certificate(
                    ring,
                    version,
                    has.chain.not_after(),
                    self.context.world.now(),
                ),
                Err(problem) => Some(problem.clone()),
            }));
        }
        self.context.rings.self_signings.keep_only(&self.view.object, &found.jobs);
        Ok(found)
    }

    /// The version that a user's chain is for. `None` if it is stored already.
    fn added<'l>(
        &self,
        file: &str,
        ledger: &'l Ledger,
    ) -> Result<Option<(&'l Version, Chain)>, Problem> {
        let certificates = Certificates::read(file.as_bytes())?;
        let (world, given) = (&self.context.world, certificates.unchecked());
        let stored = world.certificates.linked(Link::owner(&self.view.object));
        if stored
            .iter()
            .flat_map(|it| &it.record)
            .any(|it| it.chain == given && it.belongs_to(ledger))
        {
            return Ok(None);
        }
        let valid = ledger.versions.iter().rev().filter(|it| it.state == State::Valid);
        let mut keys = valid.filter_map(|version| Some((version, version.public_key.as_ref()?)));
        let Some((version, key)) = keys.find(|(_, key)| certificates.has(key)) else {
            return Err(Certificates::for_another_key());
        };
        let chain = certificates.chain_for(key, world.now())?;
        if !self.may_store(version) {
            let message = format!(
                "{} has signed with a certificate, which its tokens may name; get one for the \
                 standby, and rotate",
                version.key
            );
            return Err(Problem::new(Reason::InvalidCertificate, message));
        }
        Ok(Some((version, chain)))
    }

    /// The chain that an import has brought for a version that has none.
    fn imported(&self, version: &Version) -> Result<Option<Chain>, Problem> {
        let offered = self.brought.lock().get(&version.key.name).cloned().flatten();
        let offered = offered.filter(|it| {
            !it.certificates.is_empty()
                && it.import.public_key == version.public_key
                && self.context.world.index().certificate_of(&version.key.id).is_none()
        });
        let Some((offered, key)) = offered.zip(version.public_key.as_ref()) else {
            return Ok(None);
        };
        let certificates = Certificates::from_der(offered.certificates.clone())?.sorted_for(key);
        certificates.chain_for(key, self.context.world.now()).map(Some)
    }

    /// Makes a self-signed certificate, or says that a CA's is awaited.
    async fn supply(
        &self,
        ledger: &Ledger,
        version: &Version,
        wanted: &Wanted,
        found: &mut Certified,
    ) -> Result<(), Error> {
        let (world, name) = (&self.context.world, &self.view.object.name);
        let stored = world.index().certificate_of(&version.key.id);
        let Ok(has) = stored.as_ref().map(|it| it.record.as_ref()).transpose() else {
            return Ok(());
        };
        // Its own may be in the Secret that is being read.
        let is_unread = matches!(self.brought.lock().get(&version.key.name), Some(None));
        if !wanted.is_owed(version, has, world.now()) || version.key.imported && is_unread {
            return Ok(());
        }
        if wanted.is_external {
            let message = format!(
                "{} has no certificate from your CA; get its request with: keywright certificate \
                 request {name} --key {} --version {}",
                version.key, version.key.name, version.key.number
            );
            found.warnings.push(Problem::new(Reason::AwaitingCertificate, message));
            return Ok(());
        }
        let job =
            Job { version: version.key.id.clone(), wanted: wanted.clone(), is_request: false };
        match self
            .self_signed(&job, ledger, version)
            .and_then(|pem| Certificates::read(pem.as_bytes()))
        {
            Ok(made) => self.store(ledger, version, Origin::SelfSigned, made.unchecked()).await?,
            Err(problem) if version.valid_from.is_some() => found.awaited = Some(problem),
            Err(problem) => found.warnings.extend(unsigned(problem, version)),
        }
        found.jobs.push(job);
        Ok(())
    }

    fn request(&self, ledger: &Ledger, version: &Version, wanted: &Wanted, found: &mut Certified) {
        let view = &self.view;
        if self.requested() != Some(&version.key.id) {
            return;
        }
        // An ECDSA signature differs each time, and a restart is to write nothing.
        let shown = view.status.versions.iter().find(|it| it.id == version.key.id);
        let shown = shown.filter(|_| view.status.health.observed_generation == view.generation);
        found.request = shown.and_then(|it| it.certificate_request.clone());
        if found.request.is_none() {
            let job =
                Job { version: version.key.id.clone(), wanted: wanted.clone(), is_request: true };
            match self.self_signed(&job, ledger, version) {
                Ok(pem) => found.request = Some(pem),
                Err(problem) => found.warnings.extend(unsigned(problem, version)),
            }
            found.jobs.push(job);
        }
    }

    fn requested(&self) -> Option<&String> {
        self.view.certificates.as_ref()?.request.as_ref()
    }

    /// A version that has signed keeps its certificate. A record that cannot be read may be newer.
    fn may_store(&self, version: &Version) -> bool {
        let stored = self.context.world.index().certificate_of(&version.key.id);
        stored.is_none_or(|it| it.record.is_ok() && version.valid_from.is_none())
    }

    async fn store(
        &self,
        ledger: &Ledger,
        version: &Version,
        origin: Origin,
        chain: Chain,
    ) -> Result<(), Error> {
        let world = &self.context.world;
        let (stored, record) = (
            world.index().certificate_of(&version.key.id),
            Certificate::new(ledger, version, origin, chain),
        );
        match world.cluster_api().save(stored.as_ref(), &record).await {
            Ok(_) => {
                let note = format!("{} has the certificate {}", version.key, record.chain.x5t());
                self.context.events.normal(&self.view, "Certified", &note);
            }
            Err(Error::Conflict) => return Err(Error::Conflict),
            Err(error) => self.warn(Problem::from(error).at("a certificate cannot be stored")),
        }
        Ok(())
    }

    /// A profile that still lists such a key has its own copy of the certificate.
    async fn remove_ended_certificates(&self, ledger: &Ledger) {
        let world = &self.context.world;
        let mut ended = world.certificates.linked(Link::owner(&self.view.object));
        if !ended.is_empty() {
            let whole = world.index().whole(ledger);
            ended.retain(|it| it.record.as_ref().is_ok_and(|it| it.has_ended(&whole)));
        }
        for stored in ended {
            world.cluster_api().delete(&stored).await.unwrap_or_else(|it| self.warn(it.into()));
        }
    }

    /// Adds the certificates of the valid versions, and the request.
    pub(super) fn show_certificates(&self, status: &mut KeyObjectStatus, request: Option<String>) {
        for shown in status.versions.iter_mut().filter(|it| it.state == "Valid") {
            let stored = self.context.world.index().certificate_of(&shown.id);
            let has = stored.as_ref().and_then(|it| it.record.as_ref().ok());
            shown.certificate = has.map(|it| CertificateStatus::of(it).into());
            shown.certificate_request =
                request.clone().filter(|_| self.requested() == Some(&shown.id));
        }
    }
}

/// The warning for a signature that has failed. One that is under way gets none.
fn unsigned(problem: Problem, version: &Version) -> Option<Problem> {
    let message =
        format!("{} cannot sign its certificate or request: {}", version.key, problem.message);
    (problem.reason != Reason::Creating).then(|| Problem::new(Reason::NoCertificate, message))
}
