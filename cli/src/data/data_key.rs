//! `datakey`.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use clap::Args;
use serde_json::json;

use super::Which;
use crate::{Connection, Exit, output::Output};

#[derive(Args)]
pub struct Options {
    /// The key's length
    #[arg(long, default_value_t = 32)]
    bytes: usize,
    /// Text that is bound to the ciphertext, such as the file's name
    #[arg(long)]
    aad: Option<String>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    which: Which,
}

pub(super) async fn run(connection: &Connection, options: Options) -> anyhow::Result<Exit> {
    let aad = options.aad.unwrap_or_default();
    let made =
        options.which.open(connection).await?.data_key(options.bytes, aad.as_bytes()).await?;
    let plaintext = URL_SAFE_NO_PAD.encode(&made.plaintext);
    let both = json!({"plaintext": plaintext, "ciphertext": made.ciphertext});
    options.output.print(&both, both.to_string())?;
    Ok(Exit::Yes)
}
