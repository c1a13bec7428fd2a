//! CreateKey takes no name and no token, so each call makes another key. Three things make
//! creation safe to repeat all the same:
//!
//! - A key's description, set by CreateKey itself, names its blueprint. So it can be found again.
//! - The alias decides between keys of one blueprint, since only one CreateAlias succeeds.
//! - The others are destroyed once the ledger has the winner.

use std::{
    collections::{HashMap, HashSet},
    time::{Duration, Instant},
};

use aws_sdk_kms::types::{KeyMetadata, Tag};
use keywright_keys::ledger::Blueprint;
use parking_lot::Mutex;

use super::{AwsKms, is_deleted, shape};
use crate::{
    Creation,
    remote::{Fault, tags},
};

/// What this process remembers, to save calls. Nothing is lost with it.
#[derive(Default)]
pub(super) struct Memory {
    /// By backend name: what CreateKey answered, or when it was sent and did not.
    asked: Mutex<HashMap<String, Result<String, Instant>>>,
    census: tokio::sync::Mutex<Census>,
}

/// The account's keys. KMS has no search, so each new one is looked at once.
#[derive(Default)]
struct Census {
    /// By ARN: the backend name of a key of ours that had no alias, or `None` for any other key.
    keys: HashMap<String, Option<String>>,
    /// By ARN: when a look at the key was last denied.
    denied: HashMap<String, Instant>,
    begun_at: Option<Instant>,
}

impl AwsKms {
    pub(super) async fn create_once(&self, request: Creation<'_>) -> Result<String, Fault> {
        let name = request.key.backend_name();
        if let Some(winner) = self.winner(&name).await? {
            self.memory.asked.lock().remove(&name);
            return Ok(winner);
        }
        let asked = self.memory.asked.lock().get(&name).cloned();
        let candidate = match asked {
            Some(Ok(arn)) => arn,
            _ => match (self.unaliased(&name, Duration::ZERO).await?.pop(), asked) {
                (Some(arn), _) => arn,
                (None, Some(Err(sent_at))) if sent_at.elapsed() < LISTING_DELAY => {
                    return Err(Fault::Pending(
                        "a CreateKey had no answer; its key may yet appear".into(),
                    ));
                }
                (None, _) => self.create_key(request, &name).await?,
            },
        };
        let alias = self.kms.create_alias().alias_name(alias(&name)).target_key_id(&candidate);
        let winner = match alias.send().await {
            Ok(_) => candidate,
            Err(error)
                if error.as_service_error().is_some_and(|e| e.is_already_exists_exception()) =>
            {
                self.winner(&name)
                    .await?
                    .ok_or(Fault::NotFound("its alias is not visible yet".into()))?
            }
            Err(error) => return Err(error.into()),
        };
        self.memory.asked.lock().remove(&name);
        Ok(winner)
    }

    pub(super) async fn find_any(&self, key: &Blueprint) -> Result<Option<String>, Fault> {
        let name = key.backend_name();
        let unaliased = self.unaliased(&name, Duration::ZERO).await?.pop();
        let asked = self.memory.asked.lock().get(&name).cloned().and_then(Result::ok);
        Ok(self.winner(&name).await?.or(unaliased).or(asked))
    }

    pub(super) async fn destroy_losers(&self, key: &Blueprint, kept: &str) -> Result<(), Fault> {
        let name = key.backend_name();
        let unaliased = self.unaliased(&name, CENSUS_LIFE).await?;
        for arn in unaliased.into_iter().filter(|arn| arn != kept) {
            if !is_deleted(&self.metadata(&arn).await?) {
                self.schedule_deletion(&arn).await?;
            }
            self.memory.census.lock().await.keys.insert(arn, None);
        }
        Ok(())
    }

    async fn winner(&self, name: &str) -> Result<Option<String>, Fault> {
        match self.metadata(&alias(name)).await {
            Err(Fault::NotFound(_)) => Ok(None),
            key => Ok(key?.arn),
        }
    }

    async fn create_key(&self, request: Creation<'_>, name: &str) -> Result<String, Fault> {
        let (spec, usage) = shape(request.key.spec);
        let tag = |(key, value)| Tag::builder().tag_key(key).tag_value(value).build().ok();
        let description = format!("{MARK}{name} of the KeyObject {}", request.owner);
        let create = (self.kms.create_key().key_spec(spec).key_usage(usage))
            .description(description)
            .set_policy(self.key_policy.clone())
            .set_tags(tags(request).into_iter().map(tag).collect());
        self.memory.asked.lock().insert(name.to_owned(), Err(Instant::now()));
        let created = create.send().await.map_err(Fault::from).inspect_err(|fault| {
            if !matches!(fault, Fault::Down(_)) {
                self.memory.asked.lock().remove(name);
            }
        })?;
        let arn = created.key_metadata.and_then(|key| key.arn).ok_or(Fault::garbled("ARN"))?;
        self.memory.asked.lock().insert(name.to_owned(), Ok(arn.clone()));
        self.memory.census.lock().await.keys.insert(arn.clone(), Some(name.to_owned()));
        Ok(arn)
    }

    /// The keys made for a backend name that had no alias when first seen, by a census that was
    /// begun at most `age` before this call.
    async fn unaliased(&self, name: &str, age: Duration) -> Result<Vec<String>, Fault> {
        let called_at = Instant::now();
        let mut census = self.memory.census.lock().await;
        if census.begun_at.is_none_or(|begun_at| begun_at + age < called_at) {
            let begun_at = Instant::now();
            self.count(&mut census).await?;
            census.begun_at = Some(begun_at);
        }
        let ours = census.keys.iter().filter(|(_, owner)| owner.as_deref() == Some(name));
        Ok(ours.map(|(arn, _)| arn.clone()).collect())
    }

    /// What it learns is kept as it goes, so that a large account is finished by the next try.
    async fn count(&self, census: &mut Census) -> Result<(), Fault> {
        let Census { keys: known, denied, .. } = census;
        denied.retain(|_, at| at.elapsed() < DENIAL_LIFE);
        let listed = self.kms.list_keys().limit(1000).into_paginator().items().send();
        let mut unknown = listed.try_collect().await?;
        let is_new = |arn: &String| !known.contains_key(arn) && !denied.contains_key(arn);
        unknown.retain(|key| key.key_arn.as_ref().is_some_and(is_new));
        let mut aliased = HashSet::new();
        if unknown.len() > FEW {
            let aliases = self.kms.list_aliases().limit(100).into_paginator().items().send();
            aliased
                .extend(aliases.try_collect().await?.into_iter().map(|alias| alias.target_key_id));
        }
        for key in unknown {
            let Some(arn) = key.key_arn else { continue };
            let owner = match aliased.contains(&key.key_id) {
                true => None,
                false => match self.metadata(&arn).await {
                    Ok(key) => backend_name(&key).filter(|_| !is_deleted(&key)).map(str::to_owned),
                    // It may be a new key of ours whose existence lags. Ask next time.
                    Err(Fault::NotFound(_)) => continue,
                    // Most likely its own policy shuts us out, and each denial is an entry in CloudTrail.
                    Err(Fault::Denied(_)) => {
                        denied.insert(arn, Instant::now());
                        continue;
                    }
                    Err(fault) => return Err(fault),
                },
            };
            known.insert(arn, owner);
        }
        Ok(())
    }
}

/// The name that Keywright made this key under, if it did.
pub(super) fn backend_name(key: &KeyMetadata) -> Option<&str> {
    key.description()?.strip_prefix(MARK)?.split(' ').next()
}

fn alias(name: &str) -> String {
    format!("alias/{name}")
}

const MARK: &str = "Keywright key ";
/// How long a new key is given to show up in ListKeys before another is made.
const LISTING_DELAY: Duration = Duration::from_secs(5);
/// One census serves the checks on many keys.
const CENSUS_LIFE: Duration = Duration::from_secs(5);
/// A new key's permissions take up to five minutes to hold.
const DENIAL_LIFE: Duration = Duration::from_secs(300);
/// So many keys are looked at one by one. For more, it pays to list the aliases.
const FEW: usize = 20;
