//! Asking each signer what it does with a key.

use std::time::Duration;

use anyhow::anyhow;
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use futures::future::join_all;
use keywright_keys::{ObjectRef, jwks};
use kube::Client;
use serde_json::{Value, json};
use tokio::time::timeout;

use super::{Marks, Reading};
use crate::{
    Connection,
    signer::{Reach, Refused, Signer},
};

/// Something that no signer should do any more.
pub(crate) enum Question<'a> {
    /// Does the profile's set have one of these keys?
    Publishes(&'a ObjectRef, &'a Marks),
    /// Would it check a token of the profile against this kid?
    Verifies(&'a ObjectRef, &'a str),
    /// Would it try the KeyObject's version with this id on a ciphertext?
    Decrypts(&'a ObjectRef, &'a str),
    /// Does the profile sign with this kid?
    Signs(&'a ObjectRef, &'a str),
    /// Does the KeyObject's key with this name encrypt with this Key ID?
    Encrypts(&'a ObjectRef, &'a str, &'a str),
}

pub(crate) struct Signers<'a> {
    connection: &'a Connection,
    client: &'a Client,
    reach: &'a Reach,
}

impl<'a> Signers<'a> {
    pub(crate) fn new(connection: &'a Connection, client: &'a Client, reach: &'a Reach) -> Self {
        Self { connection, client, reach }
    }

    /// Each question may leave an audit line, so none is asked while something else is behind.
    pub(super) async fn ask(&self, questions: &[Question<'_>], reading: &mut Reading) {
        if questions.is_empty() || !reading.holdouts.is_empty() {
            return;
        }
        match self.ask_each(questions).await {
            Ok(answers) => answers.into_iter().for_each(|(_, own)| {
                reading.holdouts.extend(own.holdouts);
                reading.unchecked.extend(own.unchecked);
            }),
            Err(error) => drop(reading.unchecked.insert(format!("the signers: {error:#}"))),
        }
    }

    /// The name of each replica, and its answers.
    pub(crate) async fn ask_each(
        &self,
        questions: &[Question<'_>],
    ) -> anyhow::Result<Vec<(String, Reading)>> {
        let replicas = self.reach.replicas(self.connection, self.client).await?;
        let ask = async |(name, signer): &(String, Signer)| {
            (name.clone(), interview(name, signer, questions).await)
        };
        Ok(join_all(replicas.iter().map(ask)).await)
    }
}

async fn interview(name: &str, signer: &Signer, questions: &[Question<'_>]) -> Reading {
    let mut reading = Reading::default();
    // A public file needs no token, and no call to the API server.
    let greeting = in_time(signer.file(&ObjectRef::new("none", "none"), jwks::JWKS)).await;
    if let Err(error) = greeting {
        match error.downcast_ref::<Refused>() {
            // It signs nothing until it has caught up.
            Some(refused) if refused.reason == "SignerStale" => {
                return Reading { is_stale: true, ..reading };
            }
            Some(_) => {}
            None => {
                reading.unchecked.insert(format!("the signer {name}: {error:#}"));
                return reading;
            }
        }
    }
    for question in questions {
        let holdout = match in_time(question.put_to(signer)).await {
            Ok(answer) => answer,
            Err(error) => match error.downcast_ref().map(|it: &Refused| it.status.as_u16()) {
                Some(404 | 410) => None,
                Some(400..=403 | 422) => {
                    let what = format!("which keys the signer {name} uses: {error:#}");
                    reading.unchecked.insert(what);
                    None
                }
                _ => Some(format!("cannot tell which keys it uses: {error:#}")),
            },
        };
        if let Some(what) = holdout {
            reading.holdouts.push(format!("the signer {name} {what}"));
            break;
        }
    }
    reading
}

impl Question<'_> {
    /// What the signer still does, if it does.
    async fn put_to(&self, signer: &Signer) -> anyhow::Result<Option<String>> {
        let post = async |resource: &str, object: &ObjectRef, verb: &str, body: Value| {
            let reply = signer.post(resource, object, verb, &body).await?;
            anyhow::Ok(serde_json::from_str::<Value>(&reply)?)
        };
        let encoded = |header: Value| URL_SAFE_NO_PAD.encode(header.to_string());
        Ok(match *self {
            Self::Publishes(profile, marks) => {
                let set = signer.file(profile, jwks::JWKS).await?;
                let kid = marks.kids_in(set.as_bytes()).next();
                kid.map(|kid| format!("still publishes {kid} for {profile}"))
            }
            Self::Verifies(profile, kid) => {
                let token = format!("{}.e30.", encoded(json!({"alg": "none", "kid": kid})));
                let reply =
                    post("signingprofiles", profile, "verify", json!({"token": token})).await?;
                (reply["reason"] == "BadSignature")
                    .then(|| format!("still verifies with {kid} for {profile}"))
            }
            Self::Decrypts(ring, id) => {
                let header = encoded(json!({"alg": "none", "enc": "A256GCM", "kid": id}));
                let request = json!({"ciphertext": format!("{header}....")});
                let reason = |error: &anyhow::Error| {
                    error.downcast_ref::<Refused>().map(|refused| refused.reason.clone())
                };
                match post("keyobjects", ring, "decrypt", request).await {
                    Err(error) => match reason(&error).as_deref() {
                        Some("UnknownKid" | "NoUsableKey") => None,
                        Some("Undecryptable") => {
                            Some(format!("still decrypts with {id} of {ring}"))
                        }
                        _ => return Err(error),
                    },
                    Ok(_) => None,
                }
            }
            Self::Signs(profile, kid) => {
                let request = json!({"claims": {}, "ttl": "1s"});
                let reply = post("signingprofiles", profile, "sign", request).await?;
                (reply["kid"] == kid).then(|| format!("still signs with {kid} for {profile}"))
            }
            Self::Encrypts(ring, key, key_id) => {
                let request = json!({"plaintext": "AA", "key": key});
                let reply = post("keyobjects", ring, "encrypt", request).await?;
                (reply["keyID"] == key_id).then(|| format!("still encrypts with {key_id}"))
            }
        })
    }
}

async fn in_time<T>(call: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let late = |_| Err(anyhow!("no answer in {}s", PATIENCE.as_secs()));
    timeout(PATIENCE, call).await.unwrap_or_else(late)
}

const PATIENCE: Duration = Duration::from_secs(10);
