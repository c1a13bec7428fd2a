//! What the three clouds' buckets share: deadlines, the wording of faults, and XML.

use std::time::Duration;

use async_trait::async_trait;
use http::{Method, header};
use keywright_keys::{Problem, Reason, stores::MAX_BYTES};
use reqwest::Url;

use super::{Bucket, Listing, Object};
use crate::{
    Destination, Error, Versioned,
    remote::{Fault, Http, Reply, line, url},
};

/// One cloud's calls.
#[async_trait]
pub(super) trait Api: Send + Sync {
    async fn read(&self, name: &str) -> Result<Option<Versioned<Object>>, Fault>;
    /// The new version, or `None` if the condition does not hold.
    async fn write(
        &self,
        name: &str,
        object: &Object,
        version: Option<&str>,
    ) -> Result<Option<String>, Fault>;
    async fn delete(&self, name: &str, version: &str) -> Result<(), Fault>;
    async fn list(&self, prefix: &str, page: Option<&str>) -> Result<Listing, Fault>;
    async fn version(&self, name: &str) -> Result<Option<String>, Fault>;
}

pub(super) struct Rest<A>(pub A, pub Duration);

#[async_trait]
impl<A: Api> Destination for Rest<A> {
    type Content = Object;
    type Error = Problem;

    async fn read(&self, name: &str) -> Result<Option<Versioned<Object>>, Problem> {
        within(self.1, self.0.read(name)).await
    }

    async fn write_if_unchanged(
        &self,
        name: &str,
        content: &Object,
        version: Option<&str>,
    ) -> Result<Option<Versioned<Object>>, Problem> {
        let written = within(self.1, self.0.write(name, content, version)).await?;
        Ok(written.map(|version| Versioned::new(content.clone(), version)))
    }

    async fn delete(&self, name: &str, version: &str) -> Result<(), Problem> {
        within(self.1, self.0.delete(name, version)).await
    }
}

#[async_trait]
impl<A: Api> Bucket for Rest<A> {
    async fn list(&self, prefix: &str, page: Option<&str>) -> Result<Listing, Problem> {
        within(self.1, self.0.list(prefix, page)).await
    }

    async fn version(&self, name: &str) -> Result<Option<String>, Problem> {
        within(self.1, self.0.version(name)).await
    }
}

/// Gets a URL with no credentials, as a verifier does. `ca_bundle` is tried after the system's.
pub async fn fetch_public(address: &str, ca_bundle: Option<&str>) -> Result<Object, Problem> {
    let address = url(address, "spec.publicURL")?;
    let get = async |ca_bundle| {
        let http = Http::new(ca_bundle)?;
        let request = http.request(Method::GET, address.as_str());
        within(Duration::from_secs(5), http.send_up_to(request, MAX_BYTES + 1)).await
    };
    let reply = match get(None).await {
        Err(_) if ca_bundle.is_some() => get(ca_bundle).await?,
        reply => reply?,
    };
    let refusal = Problem::new(Reason::StoreRefused, format!("it answers HTTP {}", reply.status));
    (reply.status == 200).then(|| object_in(&reply)).ok_or(refusal)
}

async fn within<T>(
    deadline: Duration,
    call: impl Future<Output = Result<T, Fault>>,
) -> Result<T, Problem> {
    let late = |_| Fault::Down(format!("no answer in {}s", deadline.as_secs()));
    let result = tokio::time::timeout(deadline, call).await.map_err(late);
    result.flatten().map_err(|fault| {
        let (reason, what, words, advice) = match fault {
            Fault::Known(Error::Stall(problem)) => return problem,
            Fault::Known(error) => {
                (Reason::StoreUnavailable, "is unavailable", error.to_string(), "")
            }
            Fault::Down(words) | Fault::Throttled(words) | Fault::Pending(words) => {
                (Reason::StoreUnavailable, "is unavailable", words, "")
            }
            Fault::Denied(words) => {
                let advice = "; check the credentials and their permissions";
                (Reason::StoreRefused, "denies access", words, advice)
            }
            Fault::NotFound(words) | Fault::Invalid(words) | Fault::Refused(words) => {
                (Reason::StoreRefused, "refuses", words, "; check its name, region and endpoint")
            }
        };
        Problem::new(reason, format!("the bucket {what}: {}{advice}", line(&words)))
    })
}

/// `base` with more segments, each escaped.
pub(super) fn under<'a>(base: &Url, segments: impl IntoIterator<Item = &'a str>) -> Url {
    let mut address = base.clone();
    // A URL with a host has a path.
    if let Ok(mut path) = address.path_segments_mut() {
        path.pop_if_empty().extend(segments);
    }
    address
}

pub(super) fn header_of(reply: &Reply, name: impl header::AsHeaderName) -> String {
    reply.headers.get(name).and_then(|it| it.to_str().ok()).unwrap_or_default().to_owned()
}

pub(super) fn object_in(reply: &Reply) -> Object {
    Object {
        bytes: reply.body.to_vec(),
        content_type: header_of(reply, header::CONTENT_TYPE),
        cache_control: header_of(reply, header::CACHE_CONTROL),
    }
}

/// The ETag of a reply that is a success.
pub(super) fn etag_of(reply: &Reply) -> Result<String, Fault> {
    if !reply.is_success() {
        return Err(xml_fault(reply));
    }
    Some(header_of(reply, header::ETAG)).filter(|it| !it.is_empty()).ok_or(Fault::garbled("ETag"))
}

/// The code of an error of S3 or Azure. Its message is left out, since that has a request's id.
pub(super) fn xml_code(reply: &Reply) -> String {
    let stated = Some(header_of(reply, "x-ms-error-code")).filter(|code| !code.is_empty());
    stated.or_else(|| Some(text_of(parse_xml(reply).ok()?.root(), "Code"))).unwrap_or_default()
}

pub(super) fn xml_fault(reply: &Reply) -> Fault {
    let code = xml_code(reply);
    Fault::of_status(reply.status, if code.is_empty() { "no reason is given" } else { &code })
}

/// A list, given the names of its elements: of an item, of its name, and of the next page's token.
pub(super) fn xml_listing(reply: &Reply, [item, name, next]: [&str; 3]) -> Result<Listing, Fault> {
    if !reply.is_success() {
        return Err(xml_fault(reply));
    }
    let document = parse_xml(reply)?;
    let root = document.root_element();
    if !["ListBucketResult", "EnumerationResults"].contains(&root.tag_name().name()) {
        return Err(Fault::garbled("list"));
    }
    // S3's ETag is a digest of the contents, so only the time tells of a change of headers.
    let stamp = |node| ["ETag", "Etag", "LastModified"].map(|field| text_of(node, field)).concat();
    let items = root.descendants().filter(|node| node.tag_name().name() == item);
    Ok(Listing {
        objects: items.map(|node| (text_of(node, name), stamp(node))).collect(),
        next: Some(text_of(root, next)).filter(|token| !token.is_empty()),
    })
}

fn parse_xml(reply: &Reply) -> Result<roxmltree::Document<'_>, Fault> {
    let text = str::from_utf8(&reply.body).ok().map(|text| text.trim_start_matches('\u{feff}'));
    text.and_then(|text| roxmltree::Document::parse(text).ok()).ok_or(Fault::garbled("XML"))
}

fn text_of(parent: roxmltree::Node<'_, '_>, name: &str) -> String {
    let found = parent.descendants().find(|node| node.tag_name().name() == name);
    found.and_then(|node| node.text()).unwrap_or_default().to_owned()
}
