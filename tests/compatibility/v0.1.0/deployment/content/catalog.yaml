version: 1
catalog:
  segment: 1 s
  videos:
  - name: news
    manifest: /news/manifest.mpd
    duration: 2 s
    representations:
    - {name: '0', bitrate: 20 kbps, size: 8.638 kB}
    - {name: '1', bitrate: 10 kbps, cpu: 7.81 ms, size: 4.735 kB}
  - name: film
    manifest: /film/manifest.mpd
    duration: 2 s
    representations:
    - {name: '0', bitrate: 20 kbps, size: 6.129 kB}
    - {name: '1', bitrate: 10 kbps, cpu: 7.81 ms, size: 4.741 kB}
