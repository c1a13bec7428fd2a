//! The SDK's client, with one stated source of credentials.

use std::sync::Arc;

use async_trait::async_trait;
use azure_core::{
    Bytes,
    cloud::CustomConfiguration,
    credentials::TokenCredential,
    error::ErrorKind,
    http::{
        AsyncRawResponse, ClientMethodOptions, ClientOptions, HttpClient, Request, RetryOptions,
        Transport, headers::Headers,
    },
};
use azure_identity::{
    ClientAssertion, ClientAssertionCredential, ClientAssertionCredentialOptions,
    ClientSecretCredential, ClientSecretCredentialOptions,
};
use azure_security_keyvault_keys::{KeyClient, KeyClientOptions};
use keywright_crds::{AzureAuth, AzureKvSettings};
use keywright_keys::{Problem, Reason};
use serde_json::Value;

use crate::{
    Settings,
    remote::{Carried, Fault, Http, identity, is_loopback, no_auth, url},
    settings::Secret,
};

pub(super) fn connect(block: &AzureKvSettings, settings: &Settings) -> Result<KeyClient, Problem> {
    let vault = url(&block.vault_url, "spec.azurekv.vaultURL")?;
    let http = Http::new(block.ca_bundle.as_deref())?;
    let client_options = client_options(&http, block.authority_host.clone());
    let credential = credential(&block.auth, &Secret::of(settings), client_options.clone())?;
    let options = KeyClientOptions {
        client_options,
        // The check keeps a host from asking for another service's token. No domain has loopback.
        verify_challenge_resource: Some(!is_loopback(&vault)),
        ..KeyClientOptions::default()
    };
    KeyClient::new(vault.as_str(), credential, Some(options)).map_err(invalid)
}

pub(crate) fn client_options(http: &Http, authority_host: Option<String>) -> ClientOptions {
    let authority = authority_host.map(|host| {
        let mut cloud = CustomConfiguration::default();
        cloud.authority_host = host;
        Arc::new(cloud.into())
    });
    ClientOptions {
        // The SDK would repeat a create after a lost reply, and so add a version.
        retry: RetryOptions::none(),
        transport: Some(Transport::new(Arc::new(Sender(http.clone())))),
        cloud: authority,
        ..ClientOptions::default()
    }
}

/// The way to a token, for Key Vault and Blob Storage alike.
pub(crate) fn credential(
    auth: &AzureAuth,
    secret: &Secret,
    client_options: ClientOptions,
) -> Result<Arc<dyn TokenCredential>, Problem> {
    if let Some(app) = &auth.client_secret {
        let secret = secret.credential(&app.secret_ref.key)?.to_owned().into();
        let options = Some(ClientSecretCredentialOptions { client_options });
        let credential =
            ClientSecretCredential::new(&app.tenant_id, app.client_id.clone(), secret, options);
        return Ok(credential.map_err(invalid)?);
    }
    let pod = auth.workload_identity.as_ref().ok_or_else(no_auth)?;
    let credential = ClientAssertionCredential::new(
        identity::setting(&pod.tenant_id, "tenantID", "AZURE_TENANT_ID")?,
        identity::setting(&pod.client_id, "clientID", "AZURE_CLIENT_ID")?,
        TokenFile(identity::setting(&pod.token_file, "tokenFile", "AZURE_FEDERATED_TOKEN_FILE")?),
        Some(ClientAssertionCredentialOptions { client_options }),
    );
    Ok(credential.map_err(invalid)?)
}

fn invalid(error: azure_core::Error) -> Problem {
    Problem::new(Reason::InvalidSpec, error.to_string()).at("auth")
}

#[derive(Debug)]
struct TokenFile(String);

#[async_trait]
impl ClientAssertion for TokenFile {
    async fn secret(&self, _: Option<ClientMethodOptions<'_>>) -> azure_core::Result<String> {
        identity::token(&self.0)
            .map(|token| (*token).clone())
            .map_err(|problem| carry(problem.into()))
    }
}

#[derive(Debug)]
struct Sender(Http);

#[async_trait]
impl HttpClient for Sender {
    async fn execute_request(&self, request: &Request) -> azure_core::Result<AsyncRawResponse> {
        let method = request.method().as_str().parse().unwrap_or_default();
        let mut outgoing = self.0.request(method, request.url().as_str());
        for (name, value) in request.headers().iter() {
            outgoing = outgoing.header(name.as_str(), value.as_str());
        }
        let reply = self.0.send(outgoing.body(Bytes::from(request.body()))).await.map_err(carry)?;
        let mut headers = Headers::new();
        for (name, value) in &reply.headers {
            headers.insert(name.as_str().to_owned(), value.to_str().unwrap_or_default().to_owned());
        }
        Ok(AsyncRawResponse::from_bytes(reply.status.into(), headers, reply.body.to_vec()))
    }
}

fn carry(fault: Fault) -> azure_core::Error {
    azure_core::Error::new(ErrorKind::Io, Carried(fault))
}

impl From<azure_core::Error> for Fault {
    fn from(error: azure_core::Error) -> Self {
        let first: &(dyn std::error::Error + 'static) = &error;
        let chain = std::iter::successors(Some(first), |error| error.source());
        for error in chain.filter_map(|error| error.downcast_ref::<azure_core::Error>()) {
            if let Some(Carried(fault)) = error.downcast_ref() {
                return fault.clone();
            }
            if let ErrorKind::HttpResponse { status, raw_response, .. } = error.kind() {
                let body = raw_response.as_ref().and_then(|reply| reply.body().json().ok());
                return answered((*status).into(), &body.unwrap_or_default());
            }
        }
        Self::beneath(&error)
    }
}

fn answered(status: u16, body: &Value) -> Fault {
    let error = &body["error"];
    if error.is_string() && status < 429 {
        return Fault::Denied(lasting(&body["error_description"]));
    }
    let inner = error["innererror"]["code"].as_str();
    let code = inner.or(error["code"].as_str()).unwrap_or("the reply is not Azure's");
    let words = format!("{code}: {}", lasting(&error["message"]));
    match code {
        _ if error["code"] == "KeyNotFound" => Fault::NotFound(words),
        "KeyDisabled" => Fault::Refused(words),
        "ForbiddenByGovernancePolicy" => Fault::Refused(format!(
            "{words}; set spec.azurekv.expiryDays or hsm, or the key's bits, as the policy asks"
        )),
        _ => Fault::of_status(status, &words),
    }
}

/// A message without its ids and times, which would rewrite a status at each try. A denial names
/// the missing permission on a later line.
fn lasting(message: &Value) -> String {
    let mut lines = message.as_str().unwrap_or_default().lines();
    let first = lines.next().unwrap_or_default();
    let ids = [" Trace ID:", " (Activity ID:"].iter().filter_map(|mark| first.find(mark));
    let first = &first[..ids.min().unwrap_or(first.len())];
    let actions = lines.filter(|line| line.starts_with("Action:"));
    [first].into_iter().chain(actions).collect::<Vec<_>>().join(" ")
}
