openapi: 3.1.0
info:
  title: telcocdn controller
  version: "1"
  description: Later releases may add fields. A standby answers only /status and /metrics in full.
paths:
  /status:
    get:
      summary: The health and its reasons, the loop's state, and recent events and errors
      responses:
        "200": {$ref: "#/components/responses/Status"}
  /network:
    get:
      summary: Link load, each site's use, and each select group's split
      responses:
        "200":
          description: Rates are means over the last few seconds.
          content: {application/json: {schema: {$ref: "#/components/schemas/Network"}}}
        "503": {$ref: "#/components/responses/Error"}
  /plan:
    get:
      summary: The plan in force, as `telcocdn plan --out` writes it
      responses:
        "200":
          description: A plan.
          content: {application/json: {schema: {type: object, required: [version, sites, routes]}}}
        "404": {$ref: "#/components/responses/Error"}
        "503": {$ref: "#/components/responses/Error"}
    post:
      summary: Measure, plan and roll out now, and resume periodic planning
      security: [{token: []}]
      requestBody:
        content:
          application/json:
            schema:
              type: object
              properties:
                planner: {type: string, description: It stays in use for later plans.}
      responses: &changes
        "202": {$ref: "#/components/responses/Status"}
        default: {$ref: "#/components/responses/Error"}
  /drain:
    post:
      summary: Take a site's cache out of the plan and of steering, or put it back
      security: [{token: []}]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [site]
              properties:
                site: {type: string}
                drained: {type: boolean, default: true}
      responses: *changes
  /purge:
    post:
      summary: Remove a video from every cache
      security: [{token: []}]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [video]
              properties:
                video: {type: string, description: Its name in the catalog or a manifest's path}
                tenant: {type: string, description: The tenant on whose origin the path is}
      responses: *changes
  /rollback:
    post:
      summary: Cancel the plan that is asked for or under way, or else return to the one before
      security: [{token: []}]
      responses: *changes
  /reload:
    post:
      summary: Read the inventory, its files and the certificates again. A bad one changes nothing.
      security: [{token: []}]
      responses: *changes
  /token:
    post:
      summary: Check a token, and change nothing
      security: [{token: []}]
      responses:
        "200": {description: It is the right one.}
        default: {$ref: "#/components/responses/Error"}
  /history:
    get:
      summary: The last ten minutes of traffic, and each planner's totals
      responses:
        "200":
          description: Times are in Unix seconds. None of this outlasts the controller's process.
          content:
            application/json:
              schema:
                type: object
                required: [time_s, samples, marks, planners]
                properties:
                  samples:
                    type: array
                    description: One every two seconds
                    items:
                      type: object
                      required: [time_s, viewers_bps, origin_bps]
                      properties:
                        planner: {description: "That of the plan in force, or null"}
                        viewers_bps: {type: object, description: By source}
                        origin_bps: {type: object, description: By the reason for the fetch}
                  marks:
                    type: array
                    description: Plans, faults and recoveries
                    items: {type: object, required: [time_s, kind, text]}
                  planners:
                    type: object
                    description: >-
                      By planner, its `fill_bytes`. Of the `seconds` without a fill or a fault, also
                      `viewer_bytes`, `local_bytes`, `origin_bytes`, and `link_bytes` if measured.
  /videos:
    get:
      summary: The number of videos in the catalog, and the names of the first 1,000
      responses:
        "200":
          description: The catalog.
          content: {application/json: {schema: {type: object, required: [count, names]}}}
        "503": {$ref: "#/components/responses/Error"}
  /video:
    get:
      summary: Where a video lives, as the caches said at most two seconds ago
      parameters: [{name: name, in: query, required: true, schema: {type: string}}]
      responses:
        "200":
          description: "`sites` has the share of each representation that each answering site holds."
          content:
            application/json: {schema: {type: object, required: [name, representations, sites]}}
        default: {$ref: "#/components/responses/Error"}
  /counters:
    get:
      summary: The switches' counters, read now
      responses:
        "200":
          description: A switch that is away is left out, as is a port that counts no bytes.
          content:
            application/json:
              schema:
                type: object
                required: [links, groups]
                properties:
                  groups: {type: array, items: {$ref: "#/components/schemas/Group"}}
                  links:
                    type: array
                    items:
                      type: object
                      required: [from, to, bytes, packets, time_s]
                      properties:
                        packets: {type: [integer, "null"], description: Null if not counted}
                        time_s: {type: number, description: On a monotonic clock}
  /steering:
    get:
      summary: The caches for each viewer prefix, best first. `telcocdn steer` follows it.
      parameters:
        - name: known
          in: query
          schema: {type: string}
          description: >-
            The `prefixes_id` of an earlier answer, or nothing. The answer then has a `prefixes_id`,
            and leaves the prefixes out if they have not changed.
      responses:
        "200":
          description: A pathway is a cache's label in the characters that DASH allows.
          content:
            application/json:
              schema:
                type: object
                required: [version, ttl_s, urls, regions, elsewhere]
                properties:
                  urls: {type: object, description: Each pathway's URL}
                  regions: {type: array, items: {type: object, required: [prefixes, pathways]}}
                  elsewhere: {$ref: "#/components/schemas/Names"}
        "503": {$ref: "#/components/responses/Error"}
  /metrics:
    get:
      summary: Prometheus metrics
      responses:
        "200":
          description: The text format, with a description of each metric.
          content: {text/plain: {schema: {type: string}}}
components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: The controller's TELCOCDN_TOKEN}
  responses:
    Status:
      description: The status.
      content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}
    Error:
      description: >-
        400 for a bad request, 401 for a wrong token, 403 if the controller has none, 404 while no
        plan is in force, 409 if the state does not allow it, and 503 on a standby.
      content:
        application/json:
          schema: {type: object, required: [error], properties: {error: {type: string}}}
  schemas:
    Names: {type: array, items: {type: string}}
    Shares: {type: array, items: {type: number}}
    LinkState: {enum: [up, unverified, down, blocked, silent, miswired]}
    PlanRecord:
      type: [object, "null"]
      required: [number, planner, reason, made_at_s, dead_links, caches_out]
      properties:
        number: {type: integer}
        planner: {type: string}
        reason: {type: string}
        made_at_s: {type: number, description: Unix time}
        dead_links: {type: array, items: {$ref: "#/components/schemas/Names"}}
        caches_out: {$ref: "#/components/schemas/Names"}
    Status:
      type: object
      required: [health, reasons, warnings, state, forwarding, errors, events]
      properties:
        health: {enum: [healthy, degraded, down]}
        reasons: {$ref: "#/components/schemas/Names", description: Why it is not healthy}
        warnings: {$ref: "#/components/schemas/Names", description: They do not affect the health}
        forwarding: {enum: [none, overlay, fabric]}
        state:
          enum: [standby, idle, planning, preparing, waiting, installing, filling, releasing,
                 ready, failed]
        planner: {type: string, description: The one for the next plan}
        paused: {type: boolean, description: Whether a rollback has stopped periodic planning}
        current: {$ref: "#/components/schemas/PlanRecord"}
        previous: {$ref: "#/components/schemas/PlanRecord"}
        target: {$ref: "#/components/schemas/PlanRecord"}
        drained: {$ref: "#/components/schemas/Names"}
        purges:
          type: array
          description: Those under way, each with the sites that have yet to confirm it
          items: {type: object, required: [manifest, sites]}
        missing_switches: {$ref: "#/components/schemas/Names"}
        dead_caches: {$ref: "#/components/schemas/Names", description: Sites with no live server}
        servers:
          type: array
          description: Each cache, with what it last reported, or null if it has never answered
          items:
            type: object
            required: [site, name, weight, healthy, state, segments, segments_done, storage_bytes,
                       cores, stored_bytes]
        dead_links:
          type: array
          items:
            type: object
            properties:
              between: {$ref: "#/components/schemas/Names"}
              state: {$ref: "#/components/schemas/LinkState"}
        segments: {type: integer, description: Of the fill}
        segments_done: {type: integer}
        errors: {$ref: "#/components/schemas/Names", description: The last 50}
        events: {type: array, items: {type: object, required: [time_s, text]}}
    Group:
      type: object
      required: [src, dst, paths, planned, installed, bytes]
      properties:
        paths: {type: array, items: {$ref: "#/components/schemas/Names"}}
        planned: {$ref: "#/components/schemas/Shares"}
        installed: {$ref: "#/components/schemas/Shares"}
        bytes: {type: [array, "null"], items: {type: integer}, description: Null if not counted}
        measured: {type: [array, "null"], description: Shares of the last half minute, in /network}
    Network:
      type: object
      required: [planners, sites, links, groups]
      properties:
        planners: {$ref: "#/components/schemas/Names"}
        groups: {type: array, items: {$ref: "#/components/schemas/Group"}}
        sites:
          type: array
          items:
            type: object
            required: [name, place, has_cache, healthy, drained, storage_bytes, stored_bytes,
                       cores, busy_cores, bps_by_source]
        links:
          type: array
          items:
            type: object
            required: [between, state, capacity_bps, bps, background_bps]
            properties:
              between: {$ref: "#/components/schemas/Names"}
              state: {$ref: "#/components/schemas/LinkState"}
              bps:
                description: From the first of `between` to the second, and back
                type: array
                items: {type: [number, "null"]}
              background_bps:
                description: The scenario's background traffic, which the measured `bps` includes
                type: array
                items: {type: number}
