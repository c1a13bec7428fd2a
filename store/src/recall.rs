//! Recall: when etcd is restored to an earlier state, running processes keep what it has lost.
//!
//! Every process keeps the lost revocations and activations in its caches. The operator also keeps
//! the lost keys, and writes it all back. A signer drops those keys, or it would sign with keys
//! that are stored nowhere.

use std::{sync::Arc, time::Duration};

use keywright_keys::{
    certificate::Certificate, ledger::Ledger, profile::History, sealing::Keyring, stores::Identity,
};

use crate::{Cache, Cached, Kept, Stored, World, api};

impl World {
    pub(crate) fn recall_revocations(&self) {
        self.read_together(&self.histories);
        self.read_together(&self.keyrings);
        self.read_together(&self.certificates);
        self.read_together(&self.identities);
        self.read_together(&self.catalog.namespaces);
        self.read_together(&self.catalog.providers);
        self.read_together(&self.catalog.key_objects);
        self.read_together(&self.catalog.profiles);
        self.read_together(&self.catalog.stores);
        self.read_together(&self.catalog.policies);
        self.read_together(&self.allowances.records);
        self.ledgers.recall_with(|known, now| with(known, now?, Ledger::recall_uses));
        self.histories.recall_with(|known, now| with(known, now?, History::recall_revocations));
        self.keyrings.recall_with(|known, now| with(known, now?, recall_incidents));
    }

    /// Has [`World::settled`] cover `cache` too. Call it for each cache whose changes start a pass.
    pub fn read_together<T: Cached>(&self, cache: &Cache<T>) {
        cache.share_findings_with(&self.ledgers);
    }

    /// Just after an outage, waits a moment until each cache has been listed again. A pass would
    /// else mix what it knew before a restore with what is stored after it.
    pub async fn settled(&self) {
        self.ledgers.group().settled().await;
    }

    /// Writes back what the store loses, for as long as it is polled.
    pub async fn mend(self: Arc<Self>) {
        self.ledgers.recall_with(|known, now| or_whole(known, now, Ledger::recall));
        self.histories.recall_with(|known, now| match now {
            // A history also drops keys in the ordinary way, so those come back only to an older one.
            Some(now) if now.is_older_than(known) => with(known, now, History::recall),
            _ => or_whole(known, now, History::recall_revocations),
        });
        self.keyrings.recall_with(|known, now| or_whole(known, now, recall_incidents));
        self.certificates.recall_with(|known, now| match now {
            Some(now) if !now.is_older_than(known) => None,
            _ => or_whole(known, now, Certificate::clone_from),
        });
        self.identities.recall_with(|known, now| or_whole(known, now, |_, _| {}));
        tokio::join!(
            self.write_back::<Identity>(),
            self.write_back::<Certificate>(),
            self.write_back::<Ledger>(),
            self.write_back::<History>(),
            self.write_back::<Keyring>()
        );
    }

    async fn write_back<R: Kept>(&self) {
        let cache = R::cache(self);
        loop {
            cache.recalled.notified().await;
            for delay in api::backoff(Duration::from_secs(5)) {
                let mut is_done = true;
                for stored in cache.ahead_of_store() {
                    let Ok(record) = &stored.record else { continue };
                    match self.cluster_api().save(Some(&stored), record).await {
                        Ok(_) => tracing::info!(secret = stored.secret, "it is written back"),
                        Err(_) => is_done = false,
                    }
                }
                if is_done {
                    break;
                }
                tokio::time::sleep(delay).await;
            }
        }
    }
}

/// What is stored `now`, with what `recall` takes from the `known`. `None` if that is nothing.
fn with<R: Kept>(known: &Stored<R>, now: &Stored<R>, recall: fn(&mut R, &R)) -> Option<Stored<R>> {
    let (theirs, ours) = known.record.as_ref().ok().zip(now.record.as_ref().ok())?;
    // A Secret's name is given again once its record has ended. If the earlier record is back, it
    // has taken the later one's place.
    let mut record = Some(ours).filter(|_| known.id == now.id || now.is_older_than(known))?.clone();
    recall(&mut record, theirs);
    (record != *ours).then(|| recalled(now, &now.resource_version, record))
}

/// The same, or all of a record that the store no longer has.
fn or_whole<R: Kept>(
    known: &Stored<R>,
    now: Option<&Stored<R>>,
    recall: fn(&mut R, &R),
) -> Option<Stored<R>> {
    match now {
        Some(now) => with(known, now, recall),
        None => Some(recalled(known, "", known.record.clone().ok()?)),
    }
}

fn recalled<R>(place: &Stored<R>, resource_version: &str, record: R) -> Stored<R> {
    let Stored { secret, owner, id, .. } = place;
    tracing::warn!(secret, %owner, "the store has gone back in time, and this process knows more");
    Stored {
        secret: secret.clone(),
        resource_version: resource_version.into(),
        owner: owner.clone(),
        id: id.clone(),
        record: Ok(record),
    }
}

fn recall_incidents(keyring: &mut Keyring, known: &Keyring) {
    if known.incidents.iter().any(|incident| !keyring.has_revoked(&incident.kek)) {
        keyring.merge(known);
    }
}
