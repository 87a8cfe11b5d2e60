// An aquifer of 10 x 10 km, in metres, with finer cells at three wells.
SetFactory("OpenCASCADE");
DefineConstant[size = 50];

Rectangle(1) = {0, 0, 0, 1e4, 1e4};
Disk(2) = {3500, 4000, 0, 10};
Disk(3) = {6500, 4500, 0, 10};
Disk(4) = {5000, 6500, 0, 10};
BooleanFragments{ Surface{1:4}; Delete; }{}

ground() = Surface{:};
ground() -= {2:4};
Physical Surface("aquifer", 1) = ground();
Physical Surface("west", 2) = {2};
Physical Surface("east", 3) = {3};
Physical Surface("north", 4) = {4};
Physical Curve("edge", 5) = Abs(CombinedBoundary{ Surface{:}; });

Field[1] = Distance;
Field[1].CurvesList = {Abs(Boundary{ Surface{2:4}; })};
Field[2] = MathEval;
Field[2].F = Sprintf("%g * Min(1, 0.15 + F1 / 300)", size);
Background Field = 2;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
