# Alert rules for Prometheus. They expect the scrape job to be named gfrfs.
groups:
  - name: gfrfs
    rules:
      - alert: GfrfsDown
        expr: up{job="gfrfs"} == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "The mount at {{ $labels.instance }} does not answer"}
      - alert: GfrfsUnreadable
        expr: gfrfs_state{state="unreadable"} == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Files in {{ $labels.volume }} need nodes that are offline"}
      - alert: GfrfsNoRedundancy
        expr: gfrfs_can_lose_nodes == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.volume }} may not survive one more failure"}
      - alert: GfrfsDamagedFiles
        expr: gfrfs_last_scrub_damaged_files > 0
        labels: {severity: critical}
        annotations: {summary: "A scrub of {{ $labels.volume }} found {{ $value }} damaged files"}
      - alert: GfrfsNodeOffline
        expr: gfrfs_node_state{state="offline"} == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Node {{ $labels.node }} of {{ $labels.volume }}, at {{ $labels.location }}, is offline"}
      - alert: GfrfsNodeUnreliable
        expr: increase(gfrfs_node_failures_total[1d]) > 3 or increase(gfrfs_node_bad_blocks_total[1d]) > 0
        labels: {severity: warning}
        annotations: {summary: "Node {{ $labels.node }} of {{ $labels.volume }}, at {{ $labels.location }}, keeps failing or has new bad blocks"}
      - alert: GfrfsDiskSuspect
        expr: gfrfs_node_suspect == 1
        labels: {severity: warning}
        annotations: {summary: "The disk at {{ $labels.location }} has had bad blocks: replace node {{ $labels.node }}, or run gfrfs clear"}
      - alert: GfrfsDiskFailing
        expr: gfrfs_node_disk_info{health="failing"} == 1
        labels: {severity: critical}
        annotations: {summary: "The disk of node {{ $labels.node }} of {{ $labels.volume }}, serial {{ $labels.serial }}, is failing"}
      - alert: GfrfsReplicaStale
        expr: gfrfs_replica_stale == 1
        labels: {severity: warning}
        annotations: {summary: "The replica of {{ $labels.volume }} on {{ $labels.target }} is out of date"}
      - alert: GfrfsJobStalled
        expr: changes(gfrfs_job_done_bytes{kind!="repair"}[15m]) == 0 and gfrfs_job_paused == 0
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "The {{ $labels.kind }} of {{ $labels.volume }} is making no progress"}
      - alert: GfrfsRebuildStalled
        expr: changes(gfrfs_rebuild_done_bytes[5m]) == 0
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "The rebuild of {{ $labels.volume }} is making no progress"}
      - alert: GfrfsAlmostFull
        expr: gfrfs_free_bytes / gfrfs_size_bytes < 0.1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.volume }} has {{ $value | humanizePercentage }} of its room left"}
      - alert: GfrfsFull
        expr: gfrfs_space_cause and on (instance, volume) gfrfs_space_level{level="full"} == 1
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.volume }} is full, so writes fail. One cause: {{ $labels.cause }}"}
      - alert: GfrfsScrubOverdue
        expr: gfrfs_used_bytes unless time() - gfrfs_last_scrub_timestamp_seconds < 40 * 86400
        for: 1d
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.volume }} has not been scrubbed in the last 40 days"}
