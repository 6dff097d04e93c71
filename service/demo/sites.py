"""The demo's plants, written out as the site files that an engineer would write."""

from dataclasses import dataclass, field

from service.simulation.modbus import gm10_channel


@dataclass(frozen=True)
class Rig:
    """A plastic test rig with a pressure transmitter at each meter and on both sides of a pump."""

    id: str
    name: str
    elevations_m: dict[str, float]
    pipes: dict[str, tuple[str, str, float, float]]
    """From, to, length [m] and diameter [mm]."""
    meters_l_s: dict[str, float]
    """By node, the flow at 20 mA."""
    pumps: dict[str, tuple[str, str]] = field(default_factory=dict)

    def site_file(self, modbus_port: int, mqtt_port: int) -> str:
        """The text, for a recorder and a broker on this computer."""
        tables = [
            f'# Written by `pipeleak demo` at each start.\nname = "{self.name}"',
            f'[[source]]\nid = "recorder"\ntype = "gm10"\nhost = "127.0.0.1"\n'
            f'port = {modbus_port}\nrate = "10 Hz"\nraw_range = [4, 20]',
            f'[mqtt]\nhost = "127.0.0.1"\nport = {mqtt_port}\nversion = "3.1.1"',
        ]
        for node, elevation in self.elevations_m.items():
            tables.append(f'[[node]]\nid = "{node}"\nelevation = "{elevation} m"')
        for pipe, (start, end, length, diameter) in self.pipes.items():
            tables.append(
                f'[[pipe]]\nid = "{pipe}"\nfrom = "{start}"\nto = "{end}"\nlength = "{length} m"\n'
                f'diameter = "{diameter} mm"\nroughness = "0.01 mm"\nwave_speed = "400 m/s"'
            )
        for pump, (start, end) in self.pumps.items():
            tables.append(f'[[pump]]\nid = "{pump}"\nfrom = "{start}"\nto = "{end}"')
        sensors = []
        for node in self.elevations_m:
            if most := self.meters_l_s.get(node):
                sensors.append(
                    f'id = "FT_{node}"\nnode = "{node}"\nmeasures = "flow"\nunit = "L/s"\n'
                    f'range = [0, {most}]\nresponse_time = "0.2 s"'
                )
            if most or any(node in sides for sides in self.pumps.values()):
                sensors.append(
                    f'id = "PT_{node}"\nnode = "{node}"\nmeasures = "pressure"\nunit = "bar"\n'
                    "range = [0, 4]"
                )
        for index, keys in enumerate(sensors):
            tables.append(f'[[sensor]]\n{keys}\nchannel = "{gm10_channel(index)}"')
        return "\n\n".join(tables) + "\n"


LINE = Rig(
    "demo-line",
    "Demo: single line",
    {"inlet": 0, "outlet": 2},
    {"main": ("inlet", "outlet", 120, 65)},
    {"inlet": 14, "outlet": 14},
)
BRANCHED = Rig(
    "demo-branched",
    "Demo: two-branch plant",
    {"inlet": 0, "tee1": 0, "tee2": 0.5, "outlet": 1, "tap1": 1.5, "tap2": 2},
    {
        "main1": ("inlet", "tee1", 45, 65),
        "main2": ("tee1", "tee2", 40, 55),
        "main3": ("tee2", "outlet", 40, 45),
        "branch1": ("tee1", "tap1", 35, 35),
        "branch2": ("tee2", "tap2", 30, 35),
    },
    {"inlet": 14, "outlet": 7, "tap1": 4, "tap2": 4},
)
BOOSTER = Rig(
    "demo-booster",
    "Demo: booster station, two zones",
    {"inlet": 0, "suction": 3, "discharge": 3, "outlet": 7},
    {"lower": ("inlet", "suction", 130, 65), "upper": ("discharge", "outlet", 150, 65)},
    {"inlet": 14, "discharge": 14, "outlet": 14},
    {"booster": ("suction", "discharge")},
)
