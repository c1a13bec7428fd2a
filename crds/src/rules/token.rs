use http::Uri;
use keywright_keys::{Duration, Problem, Reason, quoted};

use super::duration;
use crate::TokenSpec;

impl TokenSpec {
    /// How far `iat` is moved back.
    pub fn backdate(&self) -> Result<Duration, Problem> {
        let field = "spec.token.backdate";
        let stated = self.backdate.as_ref().map(|text| duration(text, field)).transpose()?;
        match stated.unwrap_or_default() {
            backdate if backdate <= MAX_BACKDATE => Ok(backdate),
            backdate => {
                let message = format!("{backdate} is too long; the most is {MAX_BACKDATE}");
                Err(Problem::new(Reason::InvalidDuration, message).at(field))
            }
        }
    }

    /// Settings that work, but not as their author may think.
    pub fn warnings(&self) -> Vec<Problem> {
        let Some(issuer) = &self.issuer else {
            let message = "only openid-configuration has it, and that takes spec.token.issuer";
            let ignored = |(field, _)| Problem::new(Reason::SettingIgnored, message).at(field);
            return self.urls().map(ignored).collect();
        };
        let message = format!(
            "{} is no URL, so verifiers that use OIDC discovery refuse it; write it like \
             https://id.example.com, unless your tokens have this iss already",
            quoted(issuer)
        );
        let warning = Problem::new(Reason::IssuerNotURL, message).at("spec.token.issuer");
        Vec::from_iter((!is_url(issuer.trim())).then_some(warning))
    }

    pub(super) fn check(&self) -> Result<(), Problem> {
        let refuse =
            |field: &str, why: String| Err(Problem::new(Reason::InvalidSpec, why).at(field));
        self.backdate()?;
        if let Some((field, url)) = self.urls().find(|(_, url)| !is_url(url)) {
            let why = "is no URL; start it with https://, and leave out white space and #";
            return refuse(field, format!("{} {why}", quoted(url)));
        }
        // RFC 6749, section 3.3.
        let is_scope = |scope: &&String| {
            scope.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"\\".contains(&byte))
        };
        if let Some(scope) = self.scopes.iter().find(|scope| !is_scope(scope)) {
            let why = "is no scope; give one an item, in ASCII with no space, \" or \\";
            return refuse("spec.token.scopes", format!("{} {why}", quoted(scope)));
        }
        for (name, value) in &self.headers {
            let why = if !(1..=64).contains(&name.len())
                || !name.bytes().all(|it| it.is_ascii_graphic())
            {
                "must be 1 to 64 characters of ASCII, with no space"
            // Go's JSON matches names in any letter case.
            } else if REGISTERED_HEADERS.iter().any(|known| known.eq_ignore_ascii_case(name)) {
                "is registered for JOSE, and verifiers would act on it; choose another name. \
                 spec.certificates sets x5t, and a caller sets typ"
            } else if value.len() > 1024 {
                "has a value over 1024 bytes; shorten it"
            } else {
                continue;
            };
            return refuse("spec.token.headers", format!("{} {why}", quoted(name)));
        }
        Ok(())
    }

    fn urls(&self) -> impl Iterator<Item = (&'static str, &String)> {
        let all = [("spec.token.endpoint", &self.endpoint), ("spec.token.jwksURI", &self.jwks_uri)];
        all.into_iter().filter_map(|(field, url)| Some((field, url.as_ref()?)))
    }
}

fn is_url(text: &str) -> bool {
    let is_absolute = |url: Uri| {
        matches!(url.scheme_str(), Some("https" | "http"))
            && url.host().is_some_and(|host| !host.is_empty())
    };
    text.is_ascii() && !text.contains('#') && text.parse().is_ok_and(is_absolute)
}

const MAX_BACKDATE: Duration = Duration::hours(1);
/// IANA's "JSON Web Signature and Encryption Header Parameters".
const REGISTERED_HEADERS: [&str; 33] = [
    "alg",
    "apu",
    "apv",
    "aud",
    "b64",
    "client_id",
    "crit",
    "cty",
    "enc",
    "epk",
    "iheSSId",
    "iss",
    "iv",
    "jku",
    "jwk",
    "jwt",
    "kid",
    "nonce",
    "p2c",
    "p2s",
    "peer_trust_chain",
    "ppt",
    "sub",
    "svt",
    "tag",
    "trust_chain",
    "typ",
    "url",
    "x5c",
    "x5t",
    "x5t#S256",
    "x5u",
    "zip",
];
