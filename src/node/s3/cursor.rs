//! Where a listing goes on, and whether it has ended or never will. Pure.

use serde::{Deserialize, Serialize};

use crate::node::{Error, Result};

/// The most pages in a row that bring no later key. Among many deleted versions, pages can be empty.
const MOST_STALLS: u32 = 200;

/// The default is the start.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    token: Option<String>,
    /// The greatest key so far.
    last_key: Option<String>,
    stalls: u32,
}

impl Cursor {
    pub fn token(&self) -> Option<&str> {
        self.token.as_deref()
    }

    /// The key to go on after, if the server gave no token.
    pub fn start_after(&self) -> Option<&str> {
        self.last_key.as_deref().filter(|_| self.token.is_none())
    }

    /// What follows the page at this cursor, by its greatest key and what its answer says.
    pub fn next(
        &self,
        last_key: Option<&str>,
        token: Option<String>,
        is_truncated: Option<bool>,
    ) -> Result<Option<Cursor>> {
        let token = token.filter(|token| !token.trim().is_empty());
        if !is_truncated.unwrap_or(token.is_some()) {
            return Ok(None);
        }
        if last_key > self.last_key.as_deref() {
            return Ok(Some(Cursor { token, last_key: last_key.map(Into::into), stalls: 0 }));
        }
        if token == self.token || self.stalls == MOST_STALLS {
            return Err(Error::Refused(
                "its listing does not end: the pages bring no new keys".into(),
            ));
        }
        Ok(Some(Cursor { token, last_key: self.last_key.clone(), stalls: self.stalls + 1 }))
    }

    pub fn encode(&self) -> String {
        serde_json::to_string(self).expect("a cursor is a plain struct")
    }

    /// The empty text is the start.
    pub fn decode(text: &str) -> Result<Cursor> {
        if text.is_empty() {
            return Ok(Cursor::default());
        }
        serde_json::from_str(text)
            .map_err(|_| Error::Refused("no page of its listing starts there".into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many pages are asked for, and whether the listing ends well. `page` gives a key and a token.
    fn follow(is_truncated: Option<bool>, page: fn(u32) -> (Option<u32>, String)) -> (u32, bool) {
        let mut cursor = Cursor::default();
        for count in 1..1000 {
            let (key, token) = page(count);
            let key = key.map(|key| format!("{key:04}"));
            match cursor.next(key.as_deref(), Some(token), is_truncated) {
                Ok(Some(next)) => cursor = Cursor::decode(&next.encode()).unwrap(),
                end => return (count, end.is_ok()),
            }
        }
        panic!("the listing goes on");
    }

    #[test]
    fn a_listing_ends_where_the_server_says() {
        assert_eq!(follow(None, |_| (Some(1), String::new())), (1, true));
        assert_eq!(follow(Some(false), |_| (Some(1), "stray".into())), (1, true));
        let sparse = |n: u32| {
            (n.is_multiple_of(100).then_some(n), if n < 500 { n.to_string() } else { " ".into() })
        };
        assert_eq!(follow(None, sparse), (500, true));
    }

    #[test]
    fn a_listing_that_gets_no_further_fails() {
        assert_eq!(follow(Some(true), |_| (Some(1), "same".into())), (2, false));
        assert_eq!(follow(Some(true), |_| (Some(1), String::new())), (2, false));
        assert_eq!(follow(None, |n| (Some(n % 3), (n % 3).to_string())), (203, false));
        assert_eq!(follow(None, |n| (None, n.to_string())), (201, false));
    }
}
