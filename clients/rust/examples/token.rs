//! Prints a token for alice, signed by the profile `api`.

use std::env;

use keywright_client::{Client, Error, MOUNT};
use serde_json::json;

#[tokio::main]
async fn main() -> Result<(), Error> {
    let client = Client::from_mount(env::var("MOUNT").as_deref().unwrap_or(MOUNT))?;
    let profile = client.profile(env::var("NAMESPACE").as_deref().unwrap_or("default"), "api");
    let token = profile.sign(&json!({"sub": "alice"}), None).await?;
    println!("{}", *token.token);
    Ok(())
}
