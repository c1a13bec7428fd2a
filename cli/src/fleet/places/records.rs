//! The key in the ledgers and the histories, and at the signers that follow those.

use keywright_keys::{
    Usage,
    ledger::{Material, State, Version},
    profile::History,
};

use super::{Place, Search, Standing};
use crate::{
    Connection,
    read_back::{Question, Signers},
    signer::Reach,
};

impl Search {
    pub(super) fn ledgers(&self) -> Vec<Place> {
        let place = |(owner, version): &(_, Version)| {
            // Keywright neither disables nor destroys a key that it has adopted.
            let is_adopted = version.key.imported && !version.key.backend.keeps_keys_in_ledger();
            let (is_held, part) = match version.material {
                _ if version.is_public_only() => (false, "was never here".into()),
                Material::Destroyed if is_adopted => {
                    (true, format!("may still be in {}", version.key.provider))
                }
                Material::Destroyed => (false, "is destroyed".into()),
                Material::Disabled(_) => (true, format!("is disabled in {}", version.key.provider)),
                Material::Live(_) => (true, format!("is kept in {}", version.key.provider)),
            };
            let standing = match version.state {
                State::Valid | State::Retained => Standing::Trusts,
                _ if is_held => Standing::Holds,
                _ => Standing::Clear,
            };
            let state = match &version.revocation {
                Some(it) => format!("was revoked at {:.0} as {}", it.at, it.reason),
                None => format!("is {:?}", version.state).to_lowercase(),
            };
            Place::new(
                "ledger",
                owner,
                standing,
                format!("{} {state}; its private part {part}", version.key),
            )
        };
        let unread = self
            .unread
            .iter()
            .map(|(owner, why)| Place::new("ledger", owner, Standing::Unread, why));
        self.versions.iter().map(place).chain(unread).collect()
    }

    pub(super) fn profiles(&self) -> Vec<Place> {
        let mut places = Vec::new();
        for stored in self.world.histories.all() {
            let place =
                |standing, detail: String| Place::new("profile", &stored.owner, standing, detail);
            places.extend(match &stored.record {
                Err(problem) => Some(place(Standing::Unread, problem.message.clone())),
                Ok(history) => match history
                    .entries
                    .iter()
                    .find(|it| self.key.ids.contains(&it.version))
                {
                    Some(entry) => Some(place(Standing::Trusts, format!("as {}", entry.kid))),
                    None => (history.revoked.iter().find(|it| self.key.ids.contains(&it.version)))
                        .map(|item| {
                            place(Standing::Clear, format!("it lists {} as revoked", item.kid))
                        }),
                },
            });
        }
        places
    }

    /// The histories that have had the key, or any other of its KeyObjects.
    pub(super) fn concerned(&self) -> Vec<History> {
        let is_concerned = |history: &&History| {
            let entries = history.entries.iter().map(|it| (&it.key_object, &it.version));
            let mut all =
                entries.chain(history.revoked.iter().map(|it| (&it.key_object, &it.version)));
            all.any(|(owner, id)| {
                self.key.ids.contains(id) || self.versions.iter().any(|(own, _)| own == owner)
            })
        };
        self.world
            .histories
            .all()
            .iter()
            .flat_map(|it| &it.record)
            .filter(is_concerned)
            .cloned()
            .collect()
    }

    pub(crate) async fn signers(&self, connection: &Connection, reach: &Reach) -> Vec<Place> {
        let (histories, marks) = (self.concerned(), self.key.marks());
        let mut questions = Vec::new();
        for profile in histories.iter().map(|history| &history.header.owner) {
            match self.key.public {
                Some(_) => questions.push(Question::Publishes(profile, &marks)),
                None => questions
                    .extend(self.key.kids.iter().map(|kid| Question::Verifies(profile, kid))),
            }
        }
        let ciphers = self.versions.iter().filter(|(_, it)| it.algorithm().usage() == Usage::Enc);
        questions
            .extend(ciphers.map(|(owner, version)| Question::Decrypts(owner, &version.key.id)));
        let answers =
            match Signers::new(connection, &self.world.client, reach).ask_each(&questions).await {
                Ok(answers) if answers.is_empty() => Err("none is running".to_owned()),
                other => other.map_err(|error| format!("{error:#}")),
            };
        let Ok(answers) = answers else {
            return vec![Place::new(
                "signer",
                "all",
                Standing::Unread,
                answers.err().unwrap_or_default(),
            )];
        };
        let place = |(name, reading): (String, crate::read_back::Reading)| {
            let (standing, detail) = match (reading.holdouts.first(), reading.unchecked.first()) {
                (Some(what), _) if what.contains("cannot tell") => {
                    (Standing::Unread, what.as_str())
                }
                (Some(what), _) => (Standing::Trusts, what.as_str()),
                (None, Some(why)) => (Standing::Unread, why.as_str()),
                (None, None) if reading.is_stale => {
                    (Standing::Unread, "it is cut off from the API server")
                }
                (None, None) => (Standing::Clear, ""),
            };
            Place::new("signer", name, standing, detail)
        };
        answers.into_iter().map(place).collect()
    }
}
