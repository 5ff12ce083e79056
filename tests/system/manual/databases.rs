//! The SQLite example of `docs/guide/databases.md`. The page says how the others were tried.

use super::machine::{self, mounted_pool};
use super::page::Procedure;

#[test]
fn sqlite_keeps_its_row_through_a_crash() {
    let lab = machine::lab();
    let volume = mounted_pool(&lab);
    Procedure::under("docs/guide/databases.md", "SQLite").run_next(&lab);
    volume.crash();
    volume.mount();
    let query = "sqlite3 /mnt/pool/app.db 'PRAGMA integrity_check; SELECT * FROM notes'";
    assert_eq!(lab.sh(query), "ok\nkept");
}
