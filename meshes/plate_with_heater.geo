// A unit plate with a small round heater. To write the .msh file: gmsh -2 plate_with_heater.geo
SetFactory("OpenCASCADE");
DefineConstant[size = 0.025];

Rectangle(1) = {0, 0, 0, 1, 1};
Disk(2) = {0.4, 0.5, 0, 0.03};
BooleanFragments{ Surface{1, 2}; Delete; }{}

heater() = Surface In BoundingBox{0.36, 0.46, -1, 0.44, 0.54, 1};
plate() = Surface{:};
plate() -= heater();
Physical Surface("plate", 1) = plate();
Physical Surface("heater", 2) = heater();
Physical Curve("edge", 3) = Abs(CombinedBoundary{ Surface{:}; });

MeshSize{ PointsOf{ Surface{:}; } } = size;
MeshSize{ PointsOf{ Surface{heater()}; } } = Min(size, 0.006);
