//! `keywright inspect`.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use clap::Args;
use keywright_crds::{KeyObjectSpec, ProfileKey, VersionStatus};
use keywright_keys::{ObjectRef, Timestamp, jwks};
use keywright_store::ProfileView;
use kube::Client;
use serde_json::{Value, json};

use crate::{
    Connection, Exit, connection, input,
    objects::{self, Scope},
    output::{Output, note, relative},
    published::Leftover,
    signer::{Reach, Signer},
    timeline,
    use_keys::VerifyReply,
};

#[derive(Args)]
pub struct Options {
    /// The token [default: standard input]
    token: Option<String>,
    /// Check it against this profile [default: the one that knows its kid]
    #[arg(long, value_parser = connection::name)]
    profile: Option<String>,
    /// The audience that it must be for [default: any of the profile's]
    #[arg(long)]
    audience: Option<String>,
    #[command(flatten)]
    scope: Scope,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    reach: Reach,
}

pub(crate) async fn run(connection: &Connection, options: Options) -> anyhow::Result<Exit> {
    let token = input::token(options.token.as_ref())?;
    let part = |index| {
        let json = URL_SAFE_NO_PAD.decode(token.split('.').nth(index)?).ok()?;
        serde_json::from_slice::<Value>(&json).ok().filter(Value::is_object)
    };
    let Some((header, claims)) = part(0).zip(part(1)).filter(|_| token.split('.').count() == 3)
    else {
        let why =
            "a JWT is three parts in base64url between dots, the first two of them JSON objects";
        options.output.print(
            &json!({"valid": false, "reason": "Malformed", "why": why}),
            format!("Verdict   invalid (Malformed): {why}"),
        )?;
        return Ok(Exit::No);
    };
    let mut lines = vec![format!("Header    {header}"), format!("Claims    {claims}")];
    let mut report = json!({"header": header, "claims": claims, "valid": false});

    let client = connection.client().await?;
    let profiles: Vec<ProfileView> = options.scope.list(&client).await?;
    // A deleted profile still verifies its last tokens.
    let leftovers = match (&options.scope.selector, &options.profile) {
        (None, None) => {
            let namespace = options.scope.namespace(&client);
            Leftover::list(&client, &connection.operator_namespace, namespace, &profiles).await?
        }
        _ => Vec::new(),
    };
    // Of several that take the token, the one that signs with its key is named.
    let mut profiles = profiles;
    profiles.sort_by_key(|view| {
        let own = |key: &ProfileKey| header["kid"] == key.kid && !key.key_object.contains('/');
        let signs = view.status.signing_key.as_ref();
        (
            signs.is_none_or(|key| header["kid"] != key.kid),
            signs.is_none(),
            !view.status.keys.iter().any(own),
        )
    });
    let living = profiles.iter().map(|view| Candidate {
        profile: view.object.clone(),
        config_map: view.status.config_map.clone(),
        kids: view.status.keys.iter().map(|key| key.kid.as_str()).collect(),
    });
    let deleted = leftovers.iter().map(|leftover| Candidate {
        profile: leftover.profile.clone(),
        config_map: leftover.config_map.clone(),
        kids: leftover.keys.iter().map(|key| key.kid.as_str()).collect(),
    });
    let mut candidates: Vec<Candidate<'_>> = living.chain(deleted).collect();
    if let Some(name) = &options.profile {
        candidates.retain(|candidate| candidate.profile.name == *name);
        if candidates.is_empty() {
            let profile = connection::object(&client, name);
            candidates.push(Candidate { profile, config_map: None, kids: Vec::new() });
        }
    }
    let clue = match header["kid"].as_str() {
        Some(kid) => keep_those_with(&client, &mut candidates, kid).await?,
        None => Some(Clue::default()),
    };
    let objects: Vec<ObjectRef> =
        candidates.into_iter().map(|it| it.profile).take(MAX_ASKED).collect();
    let ask = async {
        let signer = options.reach.connect(connection, &client).await?;
        best_verdict(&signer, &objects, &json!({"token": token, "audience": options.audience}))
            .await
    };
    let answer = match objects.is_empty() {
        true => None,
        false => match ask.await {
            // Only a shared secret could be there and show nowhere.
            Err(error) if clue.is_none() && options.profile.is_none() => {
                note(format!("Not checked: the signer, which may know the kid: {error:#}."));
                None
            }
            answer => Some(answer?),
        },
    };
    let revocation = clue.and_then(|clue| clue.revocation);
    let (mut reason, mut why) = ("UnknownKid".to_owned(), UNKNOWN.to_owned());
    if let Some((object, verdict)) = answer {
        let profile = profiles.iter().find(|view| view.object == *object);
        let mut owner = "NAME".to_owned();
        if verdict.reason != "UnknownKid" {
            let fate =
                if profile.is_none_or(|view| view.deleting) { ", which is deleted" } else { "" };
            lines.push(format!("Profile   {object}{fate}"));
            report["profile"] = json!(object.to_string());
        }
        if let Some(key) = profile
            .iter()
            .flat_map(|view| &view.status.keys)
            .find(|key| Some(&key.kid) == verdict.kid.as_ref())
        {
            let ring = ObjectRef::parse(&key.key_object)
                .unwrap_or_else(|| ObjectRef::new(&object.namespace, &key.key_object));
            owner = format!("{} -n {}", ring.name, ring.namespace);
            let version = version(&client, &ring, key).await;
            let role = version.as_ref().map(role).unwrap_or_default();
            let whose = match &key.peer {
                Some(peer) => format!("the cluster {peer}"),
                None => format!("the KeyObject {}{role}", key.key_object),
            };
            lines.push(format!("Key       {} ({}) of {whose}", key.key_id, key.algorithm));
            if let Some(warning) =
                profile.filter(|_| header["kid"].is_null()).and_then(|it| ambiguity(it, key))
            {
                lines.push(format!("Warning   {warning}"));
                report["warning"] = json!(warning);
            }
            report["key"] = json!(key);
            report["version"] = json!(version);
        }
        report["valid"] = json!(verdict.valid);
        why = explain(
            &verdict.reason,
            &claims,
            profile,
            revocation.as_ref(),
            options.audience.as_deref(),
            &owner,
        );
        reason = verdict.reason;
    }
    let is_valid = report["valid"] == true;
    lines.push(if is_valid {
        format!("Verdict   valid: {why}")
    } else {
        format!("Verdict   invalid ({reason}): {why}")
    });
    report["reason"] = json!((!is_valid).then_some(reason));
    report["why"] = json!(why);
    options.output.print(&report, lines.join("\n"))?;
    Ok(Exit::from_answer(is_valid))
}

/// A profile that may know the token.
struct Candidate<'a> {
    profile: ObjectRef,
    config_map: Option<String>,
    /// As far as they are known without the ConfigMap.
    kids: Vec<&'a str>,
}

/// A kid has been seen in a profile.
#[derive(Default)]
struct Clue {
    /// Its item of the revocation list.
    revocation: Option<Value>,
}

/// Narrows the candidates to those that show the kid. If none does, all stay.
async fn keep_those_with(
    client: &Client,
    candidates: &mut Vec<Candidate<'_>>,
    kid: &str,
) -> anyhow::Result<Option<Clue>> {
    if candidates.iter().any(|candidate| candidate.kids.contains(&kid)) {
        candidates.retain(|candidate| candidate.kids.contains(&kid));
        return Ok(Some(Clue::default()));
    }
    for at in 0..candidates.len() {
        let Candidate { profile, config_map: Some(name), .. } = &candidates[at] else { continue };
        let files = objects::files(client, &ObjectRef::new(&profile.namespace, name))
            .await?
            .unwrap_or_default();
        let list: Value = files
            .get(jwks::REVOCATIONS)
            .and_then(|text| serde_json::from_str(text).ok())
            .unwrap_or_default();
        let revocation =
            list["revoked"].as_array().into_iter().flatten().find(|item| item["kid"] == kid);
        if revocation.is_some()
            || files.get(jwks::JWKS).is_some_and(|set| jwks::parse_set(set).contains_key(kid))
        {
            *candidates = vec![candidates.swap_remove(at)];
            return Ok(Some(Clue { revocation: revocation.cloned() }));
        }
    }
    Ok(None)
}

/// Several profiles may have the key. The token's own is the one that it gets furthest with.
async fn best_verdict<'a>(
    signer: &Signer,
    profiles: &'a [ObjectRef],
    request: &Value,
) -> anyhow::Result<(&'a ObjectRef, VerifyReply)> {
    let (mut verdicts, mut failure) = (Vec::new(), anyhow::anyhow!("there is no profile to ask"));
    for profile in profiles {
        match signer.post("signingprofiles", profile, "verify", request).await {
            Ok(reply) => verdicts.push((profile, serde_json::from_str::<VerifyReply>(&reply)?)),
            Err(error) => failure = error,
        }
    }
    let nearest_first =
        ["", "Revoked", "Expired", "NotYetValid", "WrongAudience", "WrongIssuer", "BadSignature"];
    let rank = |verdict: &VerifyReply| {
        nearest_first.iter().position(|reason| *reason == verdict.reason).unwrap_or(usize::MAX)
    };
    verdicts.into_iter().min_by_key(|(_, verdict)| rank(verdict)).ok_or(failure)
}

/// `None` too if the KeyObject is in a namespace that the user may not read.
async fn version(client: &Client, ring: &ObjectRef, key: &ProfileKey) -> Option<VersionStatus> {
    let view = objects::get::<KeyObjectSpec>(client, ring).await.ok()?;
    view.status.versions.into_iter().find(|version| version.key_id == key.key_id)
}

/// The warning for a token with no kid. The signer tries each imported key, but most libraries do not.
fn ambiguity(profile: &ProfileView, key: &ProfileKey) -> Option<String> {
    let keys = profile.status.keys.iter();
    let others: Vec<_> =
        keys.filter(|it| it.algorithm == key.algorithm && it.kid != key.kid).collect();
    (!key.algorithm.starts_with("HS")).then(|| match others.first() {
        None => "it has no kid, so verifiers such as jose take it only while its key is the set's \
                 only one; keep rotation paused until such tokens have expired"
            .to_owned(),
        Some(other) => format!(
            "it has no kid, and the set has {} {} keys, so verifiers such as jose refuse it. Set \
             suspend: true and rotation.standby: false until such tokens have expired. If the other \
             key has signed nothing, take it out with: keywright revoke {} {} --reason superseded",
            others.len() + 1,
            key.algorithm,
            other.key_object,
            other.key_id
        ),
    })
}

fn role(version: &VersionStatus) -> String {
    match (version.state.as_str(), timeline::time(version.expires_at.as_ref())) {
        ("Valid", _) if version.active => ", which is active".into(),
        ("Valid", _) => ", which is the standby".into(),
        ("Retained", Some(at)) => {
            format!(", which is retained and expires {}", relative(at, Timestamp::now()))
        }
        (state, _) => format!(", which is {}", state.to_lowercase()),
    }
}

fn explain(
    reason: &str,
    claims: &Value,
    profile: Option<&ProfileView>,
    revocation: Option<&Value>,
    audience: Option<&str>,
    owner: &str,
) -> String {
    let rules = profile.and_then(|view| view.spec.as_ref().ok()?.token.clone()).unwrap_or_default();
    let now = Timestamp::now();
    let at = |claim: &str| Timestamp::from_second(claims[claim].as_f64()? as i64).ok();
    let when = |claim: &str| {
        at(claim).map_or("never".into(), |at| format!("at {at} ({})", relative(at, now)))
    };
    match (reason, revocation) {
        ("", _) => format!("the signature is right, and it expires {}", when("exp")),
        ("Expired", _) => format!("the signature is right, but it expired {}", when("exp")),
        ("NotYetValid", _) if at("nbf").is_some_and(|nbf| nbf > now) => {
            format!("the signature is right, but it is good only from {}", when("nbf"))
        }
        ("NotYetValid", _) => format!(
            "its key is the standby, which has signed nothing here. If this cluster was restored \
             from before a rotation, the token is honest; repeat that with: keywright rotate \
             {owner} --now. Otherwise someone else has the key, so revoke it"
        ),
        ("Revoked", Some(item)) => {
            format!("its key was revoked at {} as {}", item["revokedAt"], item["reason"])
                .replace('"', "")
        }
        ("Revoked", None) => "its key has been revoked".into(),
        ("BadSignature", _) => {
            "it was altered after signing, or another key or algorithm signed it".into()
        }
        ("WrongIssuer", _) => format!(
            "its iss is {}, and the profile's issuer is {}",
            claims["iss"],
            json!(rules.issuer)
        ),
        ("WrongAudience", _) => format!(
            "its aud is {}, and it must have one of {}",
            claims["aud"],
            audience.map_or(json!(rules.audiences), |one| json!([one]))
        ),
        ("Malformed", _) => {
            "its header has crit or lacks alg, or a registered claim has the wrong type".into()
        }
        _ => UNKNOWN.into(),
    }
}

const MAX_ASKED: usize = 50;
const UNKNOWN: &str = "no profile here has its key: that has expired, or belongs to another namespace (try -A), profile (--profile) or issuer";
