//! `keywright inspect`.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use clap::Args;
use keywright_crds::{KeyObjectSpec, ProfileKey, SigningProfileSpec, VersionStatus};
use keywright_keys::{ObjectRef, Timestamp, jwks};
use keywright_store::ProfileView;
use kube::Client;
use serde_json::{Value, json};

use crate::{
    Connection, Exit, connection,
    objects::{self, Scope},
    output::{Output, relative},
    signer::Reach,
    timeline, use_keys,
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
    let token = use_keys::token(options.token.as_ref())?;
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
    let mut profiles: Vec<ProfileView> = options.scope.list(&client).await?;
    profiles.retain(|view| options.profile.as_ref().is_none_or(|name| view.object.name == *name));
    // Several may publish the key. The token's own has its issuer, and signs.
    let issuer = |view: &ProfileView| {
        view.spec.as_ref().ok().and_then(|spec| spec.token.as_ref()?.issuer.clone())
    };
    profiles.sort_by_key(|view| {
        (issuer(view).as_deref() != claims["iss"].as_str(), view.status.signing_key.is_none())
    });
    let kid = header["kid"].as_str();
    let found = find(&client, &profiles, kid).await?;
    let fallback = profiles
        .first()
        .filter(|_| options.profile.is_some() || kid.is_none() && profiles.len() == 1);
    let (mut reason, mut why) = ("UnknownKid".to_owned(), UNKNOWN.to_owned());
    if let Some(profile) = found.as_ref().map(|found| found.profile).or(fallback) {
        let request = json!({"token": token, "audience": options.audience});
        let signer = options.reach.connect(connection, &client).await?;
        let verdict: Value = serde_json::from_str(
            &signer.post("signingprofiles", &profile.object, "verify", &request).await?,
        )?;
        lines.push(format!("Profile   {}", profile.object));
        report["profile"] = json!(profile.object.to_string());
        if let Some(key) =
            profile.status.keys.iter().find(|key| Some(key.kid.as_str()) == verdict["kid"].as_str())
        {
            let version = version(&client, profile, key).await;
            lines.push(format!(
                "Key       {} ({}) of the KeyObject {}{}",
                key.key_id,
                key.algorithm,
                key.key_object,
                version.as_ref().map(role).unwrap_or_default()
            ));
            report["key"] = json!(key);
            report["version"] = json!(version);
        }
        report["valid"] = verdict["valid"].clone();
        reason = verdict["reason"].as_str().unwrap_or_default().to_owned();
        why = explain(
            &reason,
            &claims,
            profile,
            found.as_ref().map(|found| &found.revocation),
            options.audience.as_deref(),
        );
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

struct Found<'a> {
    profile: &'a ProfileView,
    /// Its item in `revocations.json`, or null.
    revocation: Value,
}

async fn find<'a>(
    client: &Client,
    profiles: &'a [ProfileView],
    kid: Option<&str>,
) -> anyhow::Result<Option<Found<'a>>> {
    let Some(kid) = kid else { return Ok(None) };
    if let Some(profile) =
        profiles.iter().find(|view| view.status.keys.iter().any(|key| key.kid == kid))
    {
        return Ok(Some(Found { profile, revocation: Value::Null }));
    }
    for profile in profiles {
        let Some(name) = &profile.status.config_map else { continue };
        let files = objects::files(client, &ObjectRef::new(&profile.object.namespace, name))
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
            return Ok(Some(Found {
                profile,
                revocation: revocation.cloned().unwrap_or_default(),
            }));
        }
    }
    Ok(None)
}

/// `None` too if the KeyObject is in a namespace that the user may not read.
async fn version(
    client: &Client,
    profile: &ProfileView,
    key: &ProfileKey,
) -> Option<VersionStatus> {
    let object = ObjectRef::parse(&key.key_object)
        .unwrap_or_else(|| ObjectRef::new(&profile.object.namespace, &key.key_object));
    let view = objects::get::<KeyObjectSpec>(client, &object).await.ok()?;
    view.status.versions.into_iter().find(|version| version.key_id == key.key_id)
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
    profile: &ProfileView,
    revocation: Option<&Value>,
    audience: Option<&str>,
) -> String {
    let rules = profile
        .spec
        .as_ref()
        .ok()
        .and_then(|spec: &SigningProfileSpec| spec.token.clone())
        .unwrap_or_default();
    let now = Timestamp::now();
    let at = |claim: &str| Timestamp::from_second(claims[claim].as_f64()? as i64).ok();
    let when = |claim: &str| {
        at(claim).map_or("never".into(), |at| format!("at {at} ({})", relative(at, now)))
    };
    match (reason, revocation.filter(|item| item.is_object())) {
        ("", _) => format!("the signature is right, and it expires {}", when("exp")),
        ("Expired", _) => format!("the signature is right, but it expired {}", when("exp")),
        ("NotYetValid", _) if at("nbf").is_some_and(|nbf| nbf > now) => {
            format!("the signature is right, but it is good only from {}", when("nbf"))
        }
        ("NotYetValid", _) => {
            "a standby signed it, which Keywright never lets happen; that key may have leaked"
                .into()
        }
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

const UNKNOWN: &str = "no profile here has its key: that has expired, or belongs to another namespace (try -A), profile (--profile) or issuer";
