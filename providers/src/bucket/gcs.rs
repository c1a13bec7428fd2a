//! Google Cloud Storage, by its JSON API. An object's version is its generation.

use async_trait::async_trait;
use http::Method;
use keywright_crds::GcsSettings;
use keywright_keys::{Problem, sha256_hex};
use reqwest::{RequestBuilder, Url};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    Listing, Object,
    rest::{Api, under},
};
use crate::{
    Versioned,
    gcpkms::client::Login,
    remote::{Fault, Http, Reply, url},
    settings::Secret,
};

pub(super) struct Gcs {
    http: Http,
    max_bytes: usize,
    login: Login,
    objects: Url,
    uploads: Url,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct Metadata {
    name: String,
    generation: String,
    metageneration: String,
    content_type: String,
    cache_control: String,
}

impl Gcs {
    pub(super) fn new(
        block: &GcsSettings,
        secret: &Secret,
        max_bytes: usize,
    ) -> Result<Self, Problem> {
        let endpoint = block.endpoint.as_deref().unwrap_or("https://storage.googleapis.com");
        let endpoint = url(endpoint, "spec.gcs.endpoint")?;
        let path = ["storage", "v1", "b", &block.bucket, "o"];
        Ok(Self {
            max_bytes,
            http: Http::new(block.ca_bundle.as_deref())?,
            login: Login::new(&block.auth, secret, SCOPE),
            objects: under(&endpoint, path),
            uploads: under(&endpoint, ["upload"].into_iter().chain(path)),
        })
    }

    fn request(&self, method: Method, mut address: Url, query: &[(&str, &str)]) -> RequestBuilder {
        if !query.is_empty() {
            address.query_pairs_mut().extend_pairs(query);
        }
        self.http.request(method, address.as_str())
    }

    async fn send(&self, request: RequestBuilder) -> Result<Reply, Fault> {
        let request = request.headers(self.login.headers().await?);
        let reply = self.http.send_up_to(request, self.max_bytes + 1).await?;
        self.login.note(&reply);
        Ok(reply)
    }

    async fn metadata(&self, name: &str) -> Result<Option<Metadata>, Fault> {
        let reply = self.send(self.request(Method::GET, under(&self.objects, [name]), &[])).await?;
        (!is_absent(&reply)).then(|| metadata_in(&reply)).transpose()
    }
}

#[async_trait]
impl Api for Gcs {
    /// A download's own headers tell how it may be cached, and not how the public's is.
    async fn read(&self, name: &str) -> Result<Option<Versioned<Object>>, Fault> {
        for _ in 0..3 {
            let Some(Metadata { generation, content_type, cache_control, .. }) =
                self.metadata(name).await?
            else {
                return Ok(None);
            };
            let query = [("alt", "media"), ("generation", &generation)];
            let reply =
                self.send(self.request(Method::GET, under(&self.objects, [name]), &query)).await?;
            if reply.is_success() {
                let object = Object { bytes: reply.body.to_vec(), content_type, cache_control };
                return Ok(Some(Versioned::new(object, generation)));
            } else if reply.status != 404 {
                return Err(fault(&reply));
            }
        }
        Err(Fault::Down("the object changes while it is read".into()))
    }

    async fn write(
        &self,
        name: &str,
        object: &Object,
        version: Option<&str>,
    ) -> Result<Option<String>, Fault> {
        let Object { bytes, content_type, cache_control } = object;
        let metadata =
            json!({"name": name, "contentType": content_type, "cacheControl": cache_control});
        // Nothing contains its own digest.
        let boundary = sha256_hex(bytes);
        let head = format!(
            "--{boundary}\r\nContent-Type: application/json; charset=UTF-8\r\n\r\n{metadata}\r\n\
             --{boundary}\r\nContent-Type: {content_type}\r\n\r\n"
        );
        let body = [head.as_bytes(), bytes, format!("\r\n--{boundary}--\r\n").as_bytes()].concat();
        let query = [("uploadType", "multipart"), ("ifGenerationMatch", version.unwrap_or("0"))];
        let request = self.request(Method::POST, self.uploads.clone(), &query).body(body);
        let kind = format!("multipart/related; boundary={boundary}");
        let reply = self.send(request.header("content-type", kind)).await?;
        (reply.status != 412).then(|| Ok(metadata_in(&reply)?.generation)).transpose()
    }

    async fn delete(&self, name: &str, version: &str) -> Result<(), Fault> {
        let query = [("ifGenerationMatch", version)];
        let reply =
            self.send(self.request(Method::DELETE, under(&self.objects, [name]), &query)).await?;
        (reply.is_success() || is_absent(&reply)).then_some(()).ok_or_else(|| fault(&reply))
    }

    async fn list(&self, prefix: &str, page: Option<&str>) -> Result<Listing, Fault> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Page {
            items: Option<Vec<Metadata>>,
            next_page_token: Option<String>,
        }
        let mut query = vec![("prefix", prefix), ("fields", LISTED)];
        query.extend(page.map(|token| ("pageToken", token)));
        let reply = self.send(self.request(Method::GET, self.objects.clone(), &query)).await?;
        let page: Page =
            if reply.is_success() { reply.json()? } else { return Err(fault(&reply)) };
        let stamped = |it: Metadata| (it.name, format!("{}/{}", it.generation, it.metageneration));
        Ok(Listing {
            objects: page.items.into_iter().flatten().map(stamped).collect(),
            next: page.next_page_token.filter(|token| !token.is_empty()),
        })
    }

    async fn version(&self, name: &str) -> Result<Option<String>, Fault> {
        Ok(self.metadata(name).await?.map(|metadata| metadata.generation))
    }
}

fn metadata_in(reply: &Reply) -> Result<Metadata, Fault> {
    let metadata: Metadata =
        if reply.is_success() { reply.json()? } else { return Err(fault(reply)) };
    Some(metadata).filter(|it| !it.generation.is_empty()).ok_or(Fault::garbled("generation"))
}

/// A bare 404 may be some other server's.
fn is_absent(reply: &Reply) -> bool {
    reply.status == 404 && reply.json::<Value>().is_ok_and(|body| body["error"].is_object())
}

fn fault(reply: &Reply) -> Fault {
    let body: Value = reply.json().unwrap_or_default();
    let error = &body["error"];
    let words = error["errors"][0]["reason"].as_str().or(error["message"].as_str());
    Fault::of_status(reply.status, words.unwrap_or("the reply is not Google's"))
}

const SCOPE: &str = "https://www.googleapis.com/auth/devstorage.read_write";
const LISTED: &str = "nextPageToken,items(name,generation,metageneration)";
