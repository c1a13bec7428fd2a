//! ISO 7816-4 in short APDUs, which every reader carries.

use zeroize::Zeroizing;

use super::Link;
use crate::{Fault, raw::garbled};

pub(super) const OK: u16 = 0x9000;

/// A card's whole answer to one command.
pub(super) struct Reply {
    pub status: u16,
    /// It may be a decrypted key.
    pub data: Zeroizing<Vec<u8>>,
}

/// Sends instruction, P1, P2 and data in as many pieces as it takes, and gathers the reply's.
pub(super) fn send(link: &mut dyn Link, header: [u8; 3], data: &[u8]) -> Result<Reply, Fault> {
    let mut rest = data;
    while let Some((piece, after)) = rest.split_at_checked(PIECE).filter(|_| rest.len() > PIECE) {
        let reply = exchange(link, CHAINED, header, piece)?;
        if reply.status != OK {
            return Ok(reply);
        }
        rest = after;
    }
    let mut reply = exchange(link, 0, header, rest)?;
    for _ in 0..MOST_PIECES {
        if reply.status >> 8 != MORE {
            return Ok(reply);
        }
        let next = exchange(link, 0, [GET_RESPONSE, 0, 0], &[])?;
        reply = Reply { status: next.status, data: [&reply.data[..], &next.data].concat().into() };
    }
    Err(garbled("end"))
}

fn exchange(link: &mut dyn Link, class: u8, header: [u8; 3], data: &[u8]) -> Result<Reply, Fault> {
    let apdu = Zeroizing::new([&[class][..], &header, &[data.len() as u8], data].concat());
    let reply = Zeroizing::new(link.transmit(&apdu)?);
    let (data, status) = reply.split_last_chunk().ok_or_else(|| garbled("status"))?;
    Ok(Reply { status: u16::from_be_bytes(*status), data: data.to_vec().into() })
}

/// A data object with a tag of one byte, and less than 64 KiB in it.
pub(super) fn tlv(tag: u8, value: &[u8]) -> Vec<u8> {
    let [high, low] = (value.len() as u16).to_be_bytes();
    let length: &[u8] = match value.len() {
        0..0x80 => &[low],
        0x80..0x100 => &[0x81, low],
        _ => &[0x82, high, low],
    };
    [&[tag], length, value].concat()
}

/// The value of the first object with this tag. PIV's objects are not DER: a length may be padded,
/// and a constructed tag may hold anything.
pub(super) fn field(mut objects: &[u8], wanted: u16) -> Option<&[u8]> {
    loop {
        let (tag, rest) = match objects {
            [first, second, rest @ ..] if first & 0x1f == 0x1f => ([*first, *second], rest),
            [only, rest @ ..] => ([0, *only], rest),
            [] => return None,
        };
        let (length, rest) = match rest {
            [0x82, high, low, rest @ ..] => ([*high, *low], rest),
            [0x81, low, rest @ ..] | [low @ 0..=0x7f, rest @ ..] => ([0, *low], rest),
            _ => return None,
        };
        let (value, rest) = rest.split_at_checked(u16::from_be_bytes(length).into())?;
        if u16::from_be_bytes(tag) == wanted {
            return Some(value);
        }
        objects = rest;
    }
}

const CHAINED: u8 = 0x10;
const GET_RESPONSE: u8 = 0xc0;
const MORE: u16 = 0x61;
const MOST_PIECES: usize = 64;
const PIECE: usize = 255;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn objects_of_every_length_are_read_back_and_cut_ones_are_not() {
        for length in [0, 127, 128, 255, 256, 3000] {
            let objects = [tlv(0x81, &[1]), tlv(0x82, &vec![7; length])].concat();
            assert_eq!(field(&objects, 0x82), Some(&vec![7; length][..]));
            assert!((0..objects.len()).all(|end| field(&objects[..end], 0x82).is_none()));
        }
        assert_eq!(field(&[0x7f, 0x49, 0x82, 0, 1, 9], 0x7f49), Some(&[9][..]));
    }

    #[test]
    fn a_reply_that_never_ends_is_given_up() {
        struct Endless;
        impl Link for Endless {
            fn transmit(&mut self, _: &[u8]) -> Result<Vec<u8>, Fault> {
                Ok(vec![0x61, 0])
            }
        }
        assert!(send(&mut Endless, [0xcb, 0, 0], &[]).is_err());
    }
}
