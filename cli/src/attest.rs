//! `attest`.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use clap::Args;
use serde_json::{Value, json};

use crate::{Connection, Exit, connection, input::name_or_key_id, output, signer::Reach};

#[derive(Args)]
pub struct Options {
    /// The KeyObject, or the Key ID of one of its valid versions
    #[arg(value_parser = name_or_key_id)]
    name: String,
    /// The entry of the ring, where it has several
    #[arg(long, value_name = "NAME")]
    key: Option<String>,
    /// The verifier's challenge, up to 32 bytes [default: random]
    #[arg(long, value_name = "BASE64URL", allow_hyphen_values = true)]
    nonce: Option<String>,
    #[command(flatten)]
    reach: Reach,
}

pub(crate) async fn run(connection: &Connection, options: Options) -> anyhow::Result<Exit> {
    let random = || URL_SAFE_NO_PAD.encode(keywright_providers::random_bytes(32));
    let request = json!({"nonce": options.nonce.unwrap_or_else(random), "key": options.key});
    let client = connection.client().await?;
    let signer = options.reach.connect(connection, &client).await?;
    let object = connection::object(&client, &options.name);
    let reply = signer.post("keyobjects", &object, "attest", &request).await?;
    output::say(format!("{:#}", serde_json::from_str::<Value>(&reply)?))?;
    Ok(Exit::Yes)
}
