//! SQLite, whose every reported commit must last.

use std::time::Instant;

use fastrand::Rng;

use super::session::Session;

/// Each transaction adds the next row, and deletes the oldest of more than this many.
const ROWS: u64 = 100;

pub struct Database {
    /// Its journal mode, which is also its directory in the volume.
    mode: &'static str,
    random: Rng,
    committed: u64,
}

impl Database {
    pub fn new(session: &Session, mode: &'static str, random: Rng) -> Database {
        session.volume.sh(&format!(
            "mkdir mnt/{mode}; sqlite3 mnt/{mode}/db 'pragma journal_mode = {mode};
                create table rows (n integer primary key, bytes, hash);
                create index by_hash on rows (hash)'"
        ));
        Database { mode, random, committed: 0 }
    }

    pub fn run(&mut self, session: &Session) {
        session.repeat(|| {
            self.commit_some(session);
            self.random.u64(..3000)
        });
    }

    fn commit_some(&mut self, session: &Session) {
        // Below `extra`, a commit does not wait until its rollback journal is deleted for good.
        let mut sql = String::from(".log stderr\npragma synchronous = extra;\n");
        for _ in 0..self.random.u8(1..8) {
            let len = self.random.u32(1..40_000);
            sql += &format!(
                "begin;
                 insert into rows (bytes) values (randomblob({len}));
                 update rows set hash = sha3(bytes) where hash is null;
                 delete from rows where n <= (select max(n) from rows) - {ROWS};
                 commit;
                 select max(n) from rows;\n"
            );
        }
        let began = Instant::now();
        let script = format!("exec sqlite3 -bail mnt/{}/db <<'END'\n{sql}END", self.mode);
        let outcome = session.run(&script);
        session.judge("sqlite3", &outcome);
        if let Some(newest) = outcome.stdout.lines().last() {
            let newest = newest.parse().unwrap();
            assert!(newest > self.committed, "row {} was committed:\n{outcome}", self.committed);
            self.committed = newest;
            session.record_sync(began);
        }
    }

    /// Checks a copy, since SQLite writes when it recovers.
    pub fn check(&self, session: &Session) {
        let answer = session.volume.sh(&format!(
            "rm -rf outside/db; cp -r mnt/{} outside/db
             sqlite3 outside/db/db 'pragma integrity_check;
                 select count(*) filter (where hash = sha3(bytes)), ifnull(max(n), 0) from rows'",
            self.mode
        ));
        let newest: u64 = answer.rsplit('|').next().unwrap().parse().unwrap();
        assert_eq!(answer, format!("ok\n{}|{newest}", newest.min(ROWS)), "in {}", self.mode);
        assert!(newest >= self.committed, "{} has {newest} of {}", self.mode, self.committed);
        session.count("files checked", 1);
    }
}
