//! Reads a token request. As RFC 6749 says, an empty parameter is absent and an unknown one is ignored.

use axum::http::{HeaderMap, header};
use base64::{Engine, engine::general_purpose::STANDARD};
use keywright_keys::{
    quoted,
    token::{CLIENT_CREDENTIALS, TOKEN_EXCHANGE},
};
use zeroize::Zeroizing;

use crate::{Reason, Refusal, routes::bearer_token};

pub(super) struct Form<'a> {
    parameters: Vec<(String, Zeroizing<String>)>,
    basic_password: Option<Zeroizing<String>>,
    bearer: Option<&'a str>,
}

/// What a sound request asks for.
pub(super) struct Grant<'a> {
    /// The caller's own token.
    pub token: Option<&'a str>,
    pub scopes: Vec<&'a str>,
    pub audiences: Vec<&'a str>,
    /// The `issued_token_type` of an exchange.
    pub issued_type: Option<&'static str>,
}

impl<'a> Form<'a> {
    pub(super) fn parse(body: &[u8], headers: &'a HeaderMap) -> Self {
        let pairs = form_urlencoded::parse(body).filter(|(_, value)| !value.trim().is_empty());
        Self {
            parameters: pairs
                .map(|(name, value)| (name.into(), value.into_owned().into()))
                .collect(),
            basic_password: basic_password(headers),
            bearer: bearer_token(headers),
        }
    }

    pub(super) fn grant(&self) -> Result<Grant<'_>, Refusal> {
        let assertion = self.one("client_assertion")?;
        if assertion.is_some() && self.one("client_assertion_type")? != Some(JWT_BEARER) {
            return Err(Refusal::invalid(format!("client_assertion_type must be {JWT_BEARER}")));
        }
        let password = self.basic_password.as_ref().map(|it| it.trim()).filter(|it| !it.is_empty());
        let mut given =
            [password, self.bearer, self.one("client_secret")?, assertion].into_iter().flatten();
        let (client, None) = (given.next(), given.next()) else {
            return Err(Refusal::invalid(
                "give the token in one way: the Authorization header, client_secret or client_assertion",
            ));
        };
        let (token, issued_type) = match self.one("grant_type")? {
            Some(CLIENT_CREDENTIALS) => (client, None),
            Some(TOKEN_EXCHANGE) => (Some(self.subject(client)?), Some(self.issued_type()?)),
            Some(other) => {
                let detail = format!(
                    "grant_type is {}; use {CLIENT_CREDENTIALS} or {TOKEN_EXCHANGE}",
                    quoted(other)
                );
                return Err(Refusal::new(Reason::UnsupportedGrant, detail));
            }
            None => {
                return Err(Refusal::invalid(
                    "grant_type is missing; send it in a form-encoded body",
                ));
            }
        };
        Ok(Grant {
            token,
            scopes: distinct(
                self.one("scope")?.unwrap_or_default().split(' ').filter(|it| !it.is_empty()),
            )?,
            audiences: distinct(self.all("audience").chain(self.all("resource")))?,
            issued_type,
        })
    }

    /// Nobody gets a token for someone else.
    fn subject(&self, client: Option<&str>) -> Result<&str, Refusal> {
        let refuse = |why: &str| Err(Refusal::invalid(why));
        if self.all("actor_token").chain(self.all("actor_token_type")).next().is_some() {
            return refuse("actor_token is not taken; a caller exchanges only its own token");
        }
        match (self.one("subject_token")?, self.one("subject_token_type")?) {
            (Some(token), _) if client.is_some_and(|client| client != token) => {
                refuse("subject_token is not the client's own token; leave out the client's secret")
            }
            (Some(token), Some(JWT | ACCESS_TOKEN | ID_TOKEN)) => Ok(token),
            (Some(_), _) => refuse(&format!("subject_token_type must be {JWT}")),
            (None, _) => refuse("subject_token is missing; give the caller's token"),
        }
    }

    fn issued_type(&self) -> Result<&'static str, Refusal> {
        match self.one("requested_token_type")? {
            None | Some(ACCESS_TOKEN) => Ok(ACCESS_TOKEN),
            Some(JWT) => Ok(JWT),
            Some(_) => Err(Refusal::invalid(format!(
                "requested_token_type must be {ACCESS_TOKEN} or {JWT}"
            ))),
        }
    }

    fn one(&self, name: &'static str) -> Result<Option<&str>, Refusal> {
        let mut all = self.all(name);
        match (all.next(), all.next()) {
            (only, None) => Ok(only),
            _ => Err(Refusal::invalid(format!("{name} is repeated; give it once"))),
        }
    }

    /// A token that comes from a file may end with a newline.
    fn all(&self, name: &'static str) -> impl Iterator<Item = &str> {
        self.parameters.iter().filter(move |(own, _)| own == name).map(|(_, value)| value.trim())
    }
}

fn basic_password(headers: &HeaderMap) -> Option<Zeroizing<String>> {
    let (scheme, encoded) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    let pair =
        scheme.eq_ignore_ascii_case("basic").then(|| STANDARD.decode(encoded.trim()).ok())??;
    // Not every client escapes the colons of a ServiceAccount's name. A token has none.
    let pair = Zeroizing::new(pair);
    let password = pair.rsplit(|byte| *byte == b':').next()?;
    Some(percent_encoding::percent_decode(password).decode_utf8().ok()?.into_owned().into())
}

fn distinct<'a>(names: impl Iterator<Item = &'a str>) -> Result<Vec<&'a str>, Refusal> {
    let mut all = Vec::new();
    for name in names {
        all.extend((!all.contains(&name)).then_some(name));
        if all.len() > MAX_NAMES {
            return Err(Refusal::invalid(format!(
                "ask for at most {MAX_NAMES} scopes or audiences"
            )));
        }
    }
    Ok(all)
}

const MAX_NAMES: usize = 256;
const JWT_BEARER: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
const JWT: &str = "urn:ietf:params:oauth:token-type:jwt";
const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";
const ID_TOKEN: &str = "urn:ietf:params:oauth:token-type:id_token";

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_has_at_most_256_scopes_and_256_audiences() {
        let ask = |scopes: usize, audiences: usize| {
            let scopes: Vec<String> = (0..scopes).map(|number| format!("s{number}")).collect();
            let audiences: Vec<String> =
                (0..audiences).map(|number| format!("audience=a{number}")).collect();
            let body = format!(
                "grant_type=client_credentials&scope={}&{}",
                scopes.join("+"),
                audiences.join("&")
            );
            let headers = HeaderMap::new();
            let form = Form::parse(body.as_bytes(), &headers);
            form.grant().map(|grant| (grant.scopes.len(), grant.audiences.len()))
        };
        assert_eq!(ask(256, 256), Ok((256, 256)));
        for refused in [ask(257, 1), ask(1, 257)] {
            assert_eq!(refused, Err(Refusal::invalid("ask for at most 256 scopes or audiences")));
        }
    }
}
