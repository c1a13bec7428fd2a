//! Adds the keys that a ring imports or adopts to its ledger.

use keywright_keys::{
    Problem, PublicKey, Reason,
    import::{Consequence, id_on_device, revoked},
    ledger::Ledger,
    lifecycle::{Import, RingKey, RingSpec},
};

use super::{Pass, adopt::Numbered};

impl Pass<'_> {
    /// Adds the ring's new imports to the ledger, and returns the entries that still wait for
    /// theirs. Once a key is in, its Secret may go, and a fault in it is only a warning.
    pub(super) async fn import(
        &self,
        ring: &RingSpec,
        ledger: &mut Ledger,
        warnings: &mut Vec<Problem>,
    ) -> Vec<(String, Problem)> {
        let (mut waiting, mut transfers) = (Vec::new(), Vec::new());
        let entries = self.view.spec.iter().flat_map(|spec| &spec.keys).zip(&ring.keys).enumerate();
        let mut imports: Vec<_> = entries
            .filter_map(|(index, (entry, key))| Some((index, entry.import.as_ref()?, key)))
            .collect();
        // A backend's key is looked up once, and a Secret for as long as it is there.
        imports.retain(|(_, spec, key)| {
            spec.secret_ref.is_some()
                || !ledger.has_imported(&key.name, &spec.source(key.spec.algorithm))
        });
        let names: Vec<&str> = imports.iter().map(|(_, _, key)| key.name.as_str()).collect();
        self.context.rings.adoptions.keep_only(&self.view.object, &names);
        if imports.is_empty() {
            self.context.rings.readings.forget(&self.view.object);
        }
        for (index, spec, key) in imports {
            let field = format!("spec.keys[{index}].import");
            let (mut doubt, mut read) = (None, None);
            let mut add_one = |import: &Import, ledger: &mut Ledger| {
                self.add_import(ring, key, import, ledger, &mut transfers)?;
                warnings.extend(ledger.superseded_import(&key.name, import));
                Ok(())
            };
            let result = match &spec.secret_ref {
                Some(secret) => self.read(spec, secret, key).await.and_then(|offered| {
                    doubt.clone_from(&offered.warning);
                    read = Some(offered.clone());
                    match offered.has_outer_kid
                        && ledger.took_without_kid(&key.name, &offered.import)
                    {
                        true => add_one(&Import { kid: None, ..offered.import.clone() }, ledger),
                        false => add_one(&offered.import, ledger),
                    }
                }),
                None => self.adopt(ring, key, spec, ledger).and_then(|found| match &found[..] {
                    [(None, import)] => add_one(import, ledger),
                    versions => self.add_versions(ring, key, versions, ledger),
                }),
            };
            warnings.extend(doubt.map(|doubt| doubt.at(&field)));
            if let Some((secret, offered)) = spec.secret_ref.as_ref().zip(read) {
                let left = self.dispose_of(&secret.name, &offered.import, ledger).await;
                warnings.extend(left.map(|problem| problem.at(&field)));
            }
            let Err(problem) = result else { continue };
            let problem = explained(problem, key, ledger).at(field);
            match Consequence::of(&problem, ledger, &key.name, &spec.source(key.spec.algorithm)) {
                Consequence::Wait => waiting.push((key.name.clone(), problem)),
                Consequence::Warn => warnings.push(problem),
                _ => {}
            }
        }
        self.keep_transfers(&transfers, ledger);
        waiting
    }

    /// Adds all versions of a backend's key, or none. Only the newest is to become active.
    fn add_versions(
        &self,
        ring: &RingSpec,
        key: &RingKey,
        versions: &[Numbered<Import>],
        ledger: &mut Ledger,
    ) -> Result<(), Problem> {
        let mut adopted = ledger.clone();
        for (index, (number, import)) in versions.iter().enumerate() {
            let is_old = index + 1 < versions.len();
            if is_old && !adopted.lacks(&key.name, import) {
                continue;
            }
            adopted.skip_to_number(&key.name, number.unwrap_or_default());
            match self.add_import(ring, key, import, &mut adopted, &mut Vec::new()) {
                // What Vault has made would then name the wrong version.
                Ok(id) if adopted.version(&id).is_some_and(|it| Some(it.key.number) != *number) => {
                    let message = format!(
                        "the key {} has used the numbers of these versions; give this entry a new \
                         name",
                        key.name
                    );
                    return Err(Problem::new(Reason::NotAdoptable, message));
                }
                Ok(id) if is_old => {
                    adopted.retain_import(&id, self.context.margins, self.context.world.now());
                }
                // It stays out, and must not keep the others out.
                Err(problem) if is_old && problem.reason == Reason::KeyRevoked => {}
                added => drop(added?),
            }
        }
        *ledger = adopted;
        Ok(())
    }

    /// Returns the id of the version, if it adds one. On a failure the ledger gains none. A key
    /// that is on its way to a device has its id added to `transfers`.
    fn add_import(
        &self,
        ring: &RingSpec,
        key: &RingKey,
        import: &Import,
        ledger: &mut Ledger,
        transfers: &mut Vec<String>,
    ) -> Result<String, Problem> {
        let world = &self.context.world;
        let (mut imported, is_new) = (ledger.clone(), ledger.lacks(&key.name, import));
        let on_device = id_on_device(ring, key, import, ledger).filter(|_| is_new);
        let id = on_device.clone().unwrap_or_else(|| world.random_id());
        if is_new {
            if ledger.has_revoked(import) {
                return Err(revoked());
            }
            if import.private.is_some() {
                self.may_add(&ring.provider, ledger)?;
            }
            self.has_room()?;
            self.check_import(&key.name, import)?;
            import.public_key.iter().try_for_each(PublicKey::check_strength)?;
            imported.make_way(ring, &key.name, import, &self.profile_uses().publication());
        }
        imported.import(ring, key, import, id.clone(), self.context.margins, world.now())?;
        if is_new
            && world.index().revoked_elsewhere(&imported).iter().any(|request| request.kid == id)
        {
            return Err(revoked());
        }
        if let Some(version) = on_device.and_then(|id| imported.version(&id)) {
            transfers.push(id.clone());
            let made = self.transfer(version, ledger)?;
            imported.transferred(&id, made);
        }
        *ledger = imported;
        Ok(id)
    }
}

/// A changed algorithm makes the import a new one, which fails for a reason that seems unrelated.
fn explained(problem: Problem, key: &RingKey, ledger: &Ledger) -> Problem {
    let mut imported =
        ledger.versions.iter().filter(|it| it.key.name == key.name && it.key.imported);
    let former = imported.next_back().map(|version| version.algorithm());
    match former.filter(|former| *former != key.spec.algorithm) {
        Some(former) if matches!(problem.reason, Reason::ImportNotFound | Reason::KeyMismatch) => {
            let message = format!(
                "the imported key is for {former}. To rotate to a new {} key, remove this import. \
                 To import one: {}",
                key.spec.algorithm, problem.message
            );
            Problem::new(problem.reason, message)
        }
        _ => problem,
    }
}
