//! Runs a request's one item, or each item of its `batch_input`.

use axum::http::StatusCode;
use serde_json::value::RawValue;

use super::{
    fields::Fields,
    items::{Common, Item},
    path::Route,
    reply::{self, Answer, ENVELOPE},
};
use crate::{
    Refusal,
    routes::to_json,
    service::{Operation, Scheme, Session},
};

enum Work<'a> {
    One(Item<'a>),
    Many(Batch<'a>),
}

struct Batch<'a> {
    items: Vec<&'a RawValue>,
    /// The status that the caller wants if only some items fail.
    if_mixed: Option<StatusCode>,
}

pub(super) async fn one_or_many<'a>(
    route: Route<'a>,
    key: Option<&'a str>,
    session: &mut Session<'_>,
    fields: Fields<'a>,
) -> Result<Answer, Refusal> {
    let (common, work) = read(route, key, fields)?;
    if let Route::Verify(_) = route {
        let is_mac = common.scheme == Scheme::Mac;
        session.switch_to(if is_mac { Operation::VerifyMac } else { Operation::Verify }).await?;
    }
    match work {
        Work::One(item) => Ok(Answer::data(&item.perform(session).await?)),
        Work::Many(batch) => Box::pin(batch.perform(common, session)).await,
    }
}

fn read<'a>(
    route: Route<'a>,
    key: Option<&'a str>,
    mut fields: Fields<'a>,
) -> Result<(Common<'a>, Work<'a>), Refusal> {
    let if_mixed = fields.number("partial_failure_response_code")?.filter(|code| *code != 0);
    let Some(items) = fields.batch()? else {
        let common = Common::take(route, key, fields.has("hmac"), &mut fields)?;
        fields.skip(&["reference"]);
        return Ok((common, Work::One(common.item(fields)?)));
    };
    let first = items.first().and_then(|item| Fields::parse(item.get().as_bytes()).ok());
    let common = Common::take(route, key, first.is_some_and(|it| it.has("hmac")), &mut fields)?;
    // Some clients insist on a value for these, also beside a batch.
    fields.skip(&["input", "signature", "hmac", "plaintext", "ciphertext"]);
    fields.finish()?;
    // The other codes allow no body, or would send the client elsewhere.
    let status = |code| match code {
        200..=203 | 206..=299 | 400..=599 => StatusCode::from_u16(code as u16).ok(),
        _ => None,
    };
    let unfit = || Refusal::invalid("partial_failure_response_code must be a status such as 207");
    let if_mixed = if_mixed.map(|code| status(code).ok_or_else(unfit)).transpose()?;
    Ok((common, Work::Many(Batch { items, if_mixed })))
}

impl Batch<'_> {
    async fn perform(
        self,
        common: Common<'_>,
        session: &mut Session<'_>,
    ) -> Result<Answer, Refusal> {
        session.check_key_object()?;
        let mut text = [ENVELOPE, r#""auth":null,"data":{"batch_results":["#].concat();
        let (mut worst, mut has_success) = (StatusCode::OK, false);
        for json in &self.items {
            let (reference, item) = read_item(common, json);
            let result = match item {
                Ok(item) => item.perform(session).await,
                Err(refusal) => Err(session.refuse(refusal).await),
            };
            has_success |= result.is_ok();
            let mut results = result.unwrap_or_else(|refusal| {
                worst = worst.max(reply::status(refusal.reason));
                common.failure(reply::message(&refusal))
            });
            results.reference = Some(&reference);
            text.push_str(&to_json(&results));
            text.push(',');
            session.hold(text.len())?;
        }
        text.pop();
        text.push_str("]}}");
        // As in Vault, only `encrypt` and `decrypt` report a failed item in the status too.
        let status = match self.if_mixed {
            _ if !common.is_cipher() || worst == StatusCode::OK => StatusCode::OK,
            Some(status) if has_success => status,
            _ => worst,
        };
        Ok(Answer { status, text })
    }
}

/// With the item's `reference`.
fn read_item<'a>(common: Common<'a>, json: &RawValue) -> (String, Result<Item<'a>, Refusal>) {
    let mut reference = String::new();
    let item = Fields::parse(json.get().as_bytes()).and_then(|mut fields| {
        reference = fields.text("reference")?.unwrap_or_default().into_owned();
        common.item(fields)
    });
    (reference, item)
}

pub(super) fn accepts(route: Route<'_>, body: &[u8]) -> bool {
    match Fields::parse(body).and_then(|fields| read(route, None, fields)) {
        Ok((_, Work::One(_))) => true,
        Ok((common, Work::Many(batch))) => {
            batch.items.iter().all(|json| read_item(common, json).1.is_ok())
        }
        Err(_) => false,
    }
}
