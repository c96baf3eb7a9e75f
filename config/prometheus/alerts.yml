# Example alert rules. They expect the scrape job to be called depot-gateway.
groups:
  - name: depot-gateway
    rules:
      - alert: DepotGatewayDown
        expr: up{job="depot-gateway"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer. Chargers go to their fallback as their orders expire."

      - alert: DepotControlStalled
        expr: depot_cycle_age_seconds > 10
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The control cycle of {{ $labels.instance }} stands still. Read its journal."

      - alert: DepotFailSafe
        expr: depot_fail_safe == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Site load is unknown, so the chargers share the fallback. Check the meter."

      - alert: DepotOverImportLimit
        expr: depot_site_kw > depot_import_limit_kw
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The site draws {{ $value | humanize }} kW, over its limit. Shed other load."

      - alert: DepotDutyAtRisk
        expr: depot_alarms{kind="duty_at_risk"} > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "No vehicle is free and charged for a duty of the next half hour."

      - alert: DepotVehicleStranded
        expr: depot_alarms{kind="vehicle_stranded"} > 0
        labels: { severity: critical }
        annotations:
          summary: "A vehicle is at its cut-off and needs a tow. The dashboard names it."

      # A circuit's meter fails without the site going fail-safe.
      - alert: DepotMeterFailed
        expr: depot_alarms{kind="meter"} > 0 unless ignoring(kind) depot_fail_safe == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "A meter has failed, so the chargers behind it share their fallback. The dashboard names it."

      - alert: DepotCriticalAlarm
        expr: depot_alarms{kind=~"battery_fault|battery_hot|internal|overload|port|utility_limit|vehicle_emergency|vehicle_short"} > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The gateway has a critical alarm of the kind {{ $labels.kind }}. The dashboard names the remedy."

      - alert: DepotVehicleAtRisk
        expr: depot_vehicles{outlook="at_risk"} > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} vehicles will leave short of their target. See the dashboard."

      - alert: DepotUnplannedPeak
        expr: depot_demand_projected_kw > 1.02 * depot_demand_billed_kw unless depot_demand_projected_kw <= 1.02 * depot_demand_target_kw
        for: 3m
        labels: { severity: warning }
        annotations:
          summary: "The site is heading for a new peak of {{ $value | humanize }} kW ({{ $labels.charge }})."

      - alert: DepotLinkDown
        expr: depot_link_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The link {{ $labels.link }} is down. The dashboard names the cause."

      - alert: DepotChargerOffline
        expr: depot_charger_online == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.charger }} is offline. Check its power and network."

      # Every kind that no rule above covers.
      - alert: DepotAlarm
        expr: depot_alarms{kind!~"battery_fault|battery_hot|charger_offline|duty_at_risk|internal|link_down|meter|overload|port|utility_limit|vehicle_emergency|vehicle_short|vehicle_stranded"} > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The gateway has an alarm of the kind {{ $labels.kind }}. The dashboard names the remedy."

      - alert: DepotStopped
        expr: depot_stopped == 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "All charging has been stopped for half an hour."
