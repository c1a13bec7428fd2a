//! Checks the claims that a caller wants in a token against its profile's rules, and adds the
//! claims that the signer sets, such as `iat` and `exp`.

use std::collections::BTreeMap;

use keywright_keys::{
    Duration, Timestamp, quoted,
    token::{Expected, Registered, object},
};
use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};

use crate::{Reason, Refusal};

/// What a profile says of its tokens.
#[derive(Clone, Debug, Default)]
pub(crate) struct Rules {
    pub issuer: Option<String>,
    pub audiences: Vec<String>,
    pub scopes: Vec<String>,
    pub subject_is_caller: bool,
    pub backdate: Duration,
}

impl Rules {
    pub(crate) fn expected<'a>(
        &'a self,
        audience: Option<&'a str>,
        skew: Duration,
    ) -> Expected<'a> {
        Expected { issuer: self.issuer.as_deref(), audiences: &self.audiences, audience, skew }
    }
}

/// The making of one token.
pub(crate) struct Issue<'a> {
    pub rules: &'a Rules,
    pub caller: &'a str,
    pub ttl: Option<Duration>,
    pub max_ttl: Duration,
    pub now: Timestamp,
}

#[derive(Debug)]
pub(crate) struct Complete {
    pub json: String,
    pub jti: Option<String>,
    pub lifetime: Duration,
    pub expires_at: Timestamp,
}

impl Issue<'_> {
    /// Checks the caller's claims and adds ours. The caller's values are kept as they were typed.
    pub(crate) fn complete(&self, given: &RawValue, jti: &str) -> Result<Complete, Refusal> {
        let mut claims: BTreeMap<String, Box<RawValue>> = object(given.get().as_bytes())
            .ok_or_else(|| Refusal::invalid("claims must be a JSON object"))?;
        // Verifiers refuse a token in which one of these is null.
        claims.retain(|name, value| value.get() != "null" || !REGISTERED.contains(&name.as_str()));
        check_shape(&claims)?;
        let stated: Registered = object(given.get().as_bytes())
            .ok_or_else(|| Refusal::invalid("claims: give each at most once; exp and nbf are seconds since 1970, iss is a string, aud a string or a list of strings"))?;
        let Rules { issuer, audiences, scopes, subject_is_caller, backdate } = self.rules;
        check_scope(&claims, scopes)?;
        if let Some(issuer) =
            issuer.as_ref().filter(|issuer| stated.iss.as_ref().is_some_and(|iss| iss != *issuer))
        {
            return Err(forbidden(format!(
                "claims.iss: the profile's issuer is {}; leave it out",
                quoted(issuer)
            )));
        }
        if let Some(foreign) = stated
            .audiences()
            .find(|audience| !audiences.is_empty() && !audiences.contains(audience))
        {
            return Err(forbidden(format!(
                "claims.aud: {} is not among the profile's token.audiences",
                quoted(foreign)
            )));
        }
        let (now, exp) = (self.now.as_second(), self.expiry(stated.exp)?);
        if stated.nbf.is_some_and(|nbf| nbf >= exp as f64) {
            return Err(Refusal::invalid(
                "claims.nbf is not before the token's expiry; it counts seconds since 1970",
            ));
        }

        set(&mut claims, "iat", &(self.now - *backdate).as_second());
        set(&mut claims, "exp", &exp);
        if !claims.contains_key("jti") {
            set(&mut claims, "jti", &jti);
        }
        issuer.iter().for_each(|issuer| set(&mut claims, "iss", issuer));
        match &audiences[..] {
            _ if audiences.is_empty() || stated.audiences().next().is_some() => {}
            [one] => set(&mut claims, "aud", one),
            many => set(&mut claims, "aud", &many),
        }
        if *subject_is_caller {
            set(&mut claims, "sub", &self.caller);
        }
        Ok(Complete {
            json: serde_json::to_string(&claims).unwrap_or_default(),
            jti: claims.get("jti").and_then(|jti| serde_json::from_str(jti.get()).ok()),
            lifetime: Duration::seconds(exp.abs_diff(now)),
            expires_at: Timestamp::from_second(exp).unwrap_or(Timestamp::MAX),
        })
    }

    fn expiry(&self, stated: Option<f64>) -> Result<i64, Refusal> {
        let now = self.now.as_second();
        let whole_seconds = |duration: Duration| (duration.as_millis() / 1000) as i64;
        let (field, lifetime) = match (self.ttl, stated) {
            (Some(_), Some(_)) => return Err(Refusal::invalid("give either ttl or claims.exp")),
            (None, Some(exp)) => ("claims.exp", (exp as i64).saturating_sub(now)),
            (ttl, None) => ("ttl", whole_seconds(ttl.unwrap_or(self.max_ttl))),
        };
        if lifetime > whole_seconds(self.max_ttl) || self.ttl > Some(self.max_ttl) {
            let detail = format!(
                "{field}: the token would outlive the profile's maxTTL of {}; ask for less, or \
                 raise spec.token.maxTTL",
                self.max_ttl
            );
            return Err(Refusal::new(Reason::LifetimeTooLong, detail));
        }
        if lifetime < 1 {
            return Err(Refusal::invalid(format!(
                "{field}: the token would be born expired; give it at least 1s"
            )));
        }
        Ok(now + lifetime)
    }
}

fn check_shape(claims: &BTreeMap<String, Box<RawValue>>) -> Result<(), Refusal> {
    for (name, value) in claims {
        // Go's JSON matches names in any letter case, so EXP would be read as exp.
        let folded = (name.chars().count() == 3)
            .then(|| name.to_uppercase().to_lowercase())
            .filter(|folded| folded != name);
        if let Some(registered) = folded.filter(|folded| REGISTERED.contains(&folded.as_str())) {
            return Err(forbidden(format!(
                "claims: some verifiers read {} as {registered}; rename it",
                quoted(name)
            )));
        }
        if ["sub", "jti"].contains(&name.as_str()) && !value.get().starts_with('"') {
            return Err(Refusal::invalid(format!("claims.{name} must be a string")));
        }
        if depth(value.get()) >= MAX_DEPTH {
            return Err(Refusal::invalid(format!(
                "claims: {} is nested too deeply; the limit is {MAX_DEPTH} levels",
                quoted(name)
            )));
        }
    }
    Ok(())
}

/// A profile that lists no scopes leaves the claim to its callers.
fn check_scope(
    claims: &BTreeMap<String, Box<RawValue>>,
    allowed: &[String],
) -> Result<(), Refusal> {
    // Microsoft's and Spring's verifiers also read `scp`.
    let is_scope = |name: &str| ["scope", "scp"].contains(&&*name.to_uppercase().to_lowercase());
    for (name, value) in claims.iter().filter(|(name, _)| !allowed.is_empty() && is_scope(name)) {
        let as_text = serde_json::from_str::<Option<String>>(value.get()).map(Vec::from_iter);
        let texts = as_text.or_else(|_| serde_json::from_str(value.get())).map_err(|_| {
            Refusal::invalid(format!("claims.{name} must be a string or a list of strings"))
        })?;
        let mut asked = texts.iter().flat_map(|text| text.split(' ')).filter(|it| !it.is_empty());
        if let Some(foreign) = asked.find(|scope| allowed.iter().all(|it| it != scope)) {
            let foreign = quoted(foreign);
            return Err(forbidden(format!(
                "claims.{name}: {foreign} is not among the profile's token.scopes"
            )));
        }
    }
    Ok(())
}

/// Of JSON that is known to be well formed.
fn depth(json: &str) -> usize {
    let (mut depth, mut deepest, mut in_string, mut escaped) = (0usize, 0, false, false);
    for byte in json.bytes() {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'"' => in_string = !in_string,
            b'{' | b'[' if !in_string => depth += 1,
            b'}' | b']' if !in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(depth);
    }
    deepest
}

fn set(claims: &mut BTreeMap<String, Box<RawValue>>, name: &str, value: &impl Serialize) {
    claims.extend(to_raw_value(value).map(|raw| (name.to_owned(), raw)));
}

fn forbidden(detail: String) -> Refusal {
    Refusal::new(Reason::ClaimNotAllowed, detail)
}

const MAX_DEPTH: usize = 32;
const REGISTERED: [&str; 7] = ["iss", "sub", "aud", "exp", "nbf", "iat", "jti"];

#[cfg(test)]
mod tests {
    use super::*;

    fn complete(claims: &str, ttl: Option<&str>) -> Result<String, Refusal> {
        let rules = Rules {
            issuer: Some("https://id".into()),
            audiences: vec!["a".into(), "b".into()],
            scopes: vec!["read".into()],
            subject_is_caller: true,
            backdate: Duration::default(),
        };
        let ttl = ttl.map(|ttl| ttl.parse().unwrap());
        let issue = Issue {
            rules: &rules,
            caller: "me",
            ttl,
            max_ttl: Duration::seconds(60),
            now: Timestamp::from_millisecond(1_000_900).unwrap(),
        };
        issue
            .complete(&RawValue::from_string(claims.into()).unwrap(), "j")
            .map(|complete| complete.json)
    }

    #[test]
    fn ours_are_set_and_the_callers_are_kept_as_typed() {
        assert_eq!(
            complete(r#"{"sub":"admin","iat":1,"id":12345678901234567890123,"aud":[]}"#, None)
                .unwrap(),
            r#"{"aud":["a","b"],"exp":1060,"iat":1000,"id":12345678901234567890123,"iss":"https://id","jti":"j","sub":"me"}"#
        );
        assert!(
            complete(r#"{"aud":"b","exp":1060.9,"jti":"mine"}"#, None)
                .unwrap()
                .starts_with(r#"{"aud":"b","exp":1060,"iat":1000,"iss":"https://id","jti":"mine""#)
        );
    }

    #[test]
    fn a_registered_claim_that_is_null_is_absent_and_backdating_moves_only_iat() {
        let rules = Rules { backdate: Duration::seconds(30), ..Rules::default() };
        let (max_ttl, now) = (Duration::seconds(60), Timestamp::from_second(1000).unwrap());
        let issue = Issue { rules: &rules, caller: "me", ttl: None, max_ttl, now };
        let nulls: BTreeMap<_, _> = REGISTERED.iter().chain(&["own"]).map(|it| (it, ())).collect();
        let made = issue.complete(&to_raw_value(&nulls).unwrap(), "j").unwrap();
        assert_eq!(made.json, r#"{"exp":1060,"iat":970,"jti":"j","own":null}"#);
        assert_eq!(made.lifetime, max_ttl);
    }

    #[test]
    fn no_spelling_gets_past_the_rules() {
        let deep = format!(r#"{{"a":{}{}}}"#, "[".repeat(32), "]".repeat(32));
        for (claims, ttl, reason) in [
            ("{}", Some("61s"), "LifetimeTooLong"),
            ("{}", Some("60.5s"), "LifetimeTooLong"),
            (r#"{"exp":1061}"#, None, "LifetimeTooLong"),
            (r#"{"exp":1e300}"#, None, "LifetimeTooLong"),
            (r#"{"\u0065xp":9999}"#, None, "LifetimeTooLong"),
            (r#"{"exp":1010,"exp":9999}"#, None, "InvalidRequest"),
            (r#"{"exp":"9999"}"#, None, "InvalidRequest"),
            (r#"{"exp":-1e300}"#, None, "InvalidRequest"),
            (r#"{"exp":1010}"#, Some("5s"), "InvalidRequest"),
            (r#"{"nbf":1060}"#, None, "InvalidRequest"),
            (r#"{"EXP":9999}"#, None, "ClaimNotAllowed"),
            (r#"{"ſub":"admin"}"#, None, "ClaimNotAllowed"),
            (r#"{"iss":"https://other"}"#, None, "ClaimNotAllowed"),
            (r#"{"aud":["a","c"]}"#, None, "ClaimNotAllowed"),
            (r#"{"scope":"read write"}"#, None, "ClaimNotAllowed"),
            (r#"{"scope":"read\twrite"}"#, None, "ClaimNotAllowed"),
            (r#"{"ſcope":["write"]}"#, None, "ClaimNotAllowed"),
            (r#"{"scp":"write"}"#, None, "ClaimNotAllowed"),
            (r#"{"scope":{"write":1}}"#, None, "InvalidRequest"),
            ("[]", None, "InvalidRequest"),
            (&deep, None, "InvalidRequest"),
        ] {
            assert_eq!(
                complete(claims, ttl).unwrap_err().reason.to_string(),
                reason,
                "{claims} {ttl:?}"
            );
        }
        assert!(complete(&deep.replacen("[]", r#""[[\"[""#, 1), None).is_ok());
    }
}
