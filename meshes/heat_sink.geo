// A chip on a circuit board, under a copper spreader and a finned heat sink. Lengths in mm.
// read_mesh("heat_sink.geo", size=1) meshes it finer.
// To write heat_sink.msh: gmsh -3 -algo hxt -optimize_threshold 0.6 heat_sink.geo
// The options remove the flat cells in which the board would fall below room temperature.
SetFactory("OpenCASCADE");
DefineConstant[size = 2.4];

Box(1) = {0, 0, 0, 72, 24, 2};
Box(2) = {20, 6, 2, 12, 12, 2};
Box(3) = {12, 2, 4, 28, 20, 2};
Box(10) = {0, 0, 6, 72, 24, 3};
For fin In {0:7}
  Box(11 + fin) = {10 * fin, 0, 9, 2, 24, 12};
EndFor
BooleanUnion(4) = { Volume{10}; Delete; }{ Volume{11:18}; Delete; };
BooleanFragments{ Volume{1:4}; Delete; }{}

Physical Volume("board", 1) = {1};
Physical Volume("chip", 2) = {2};
Physical Volume("spreader", 3) = {3};
Physical Volume("fins", 4) = {4};

base() = Surface In BoundingBox{-1, -1, -0.1, 73, 25, 0.1};
air() = Abs(CombinedBoundary{ Volume{1:4}; });
air() -= base();
Physical Surface("base", 5) = base();
Physical Surface("air", 6) = air();

MeshSize{ PointsOf{ Volume{1:4}; } } = size;
